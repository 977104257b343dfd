"""Turns a log's readings into scenarios, or into a history for each item."""

from typing import Any, NamedTuple

import numpy as np

from ...core.text import warn
from ..cells.values import counted, label, listed
from . import incomplete


class Entries(NamedTuple):
    """The readings that are used, each with its row in the file and its place in the result."""

    numbers: np.ndarray
    column: np.ndarray
    row: np.ndarray
    weight: np.ndarray


def rows_of(
    file: str, readings: Entries, names: list[str], times: list[Any], skip: bool
) -> tuple[np.ndarray, list[int]]:
    """A scenario for each time at which every item has a reading, and those times' positions.

    No array of all times by all items is built, since it could be huge.
    """
    seen = np.bincount(readings.row, minlength=len(times)) > 0
    known = np.flatnonzero(~np.isnan(readings.weight))
    cell = readings.row[known].astype(np.int64) * len(names) + readings.column[known]
    order = np.argsort(cell, kind="stable")
    known, cell = known[order], cell[order]
    weight = readings.weight[known]
    again = np.flatnonzero(cell[1:] == cell[:-1]) + 1
    if len(clashes := again[weight[again] != weight[again - 1]]):
        first, second = known[clashes[0] - 1 : clashes[0] + 1]
        raise ValueError(
            f"{file}, rows {readings.numbers[first]} and {readings.numbers[second]}: "
            f"{names[readings.column[first]]!r} has two weights at the time "
            f"{label(times[readings.row[first]])!r}. Keep one reading of each item at each time"
        )
    if len(again):
        warn(f"{file}: skipped {counted(len(again), 'reading')} that an earlier row has too.")
        weight, cell = np.delete(weight, again), np.delete(cell, again)
    row = cell // max(len(names), 1)
    counts = np.bincount(row, minlength=len(times))
    if (broken := seen & (counts < len(names))).any():
        at = int(np.argmax(broken))
        lacking = np.setdiff1d(np.arange(len(names)), cell[row == at] % len(names))[0]
        start = f"{file}: {names[lacking]!r} has no weight at the time {label(times[at])!r}"
        missing = int((len(names) - counts[broken]).sum())
        incomplete.with_missing_readings(start, missing, int(broken.sum()), int(seen.sum()), skip)
    kept = np.flatnonzero(seen & ~broken).tolist()
    return weight[~broken[row]].reshape(-1, max(len(names), 1)), kept


def histories_of(file: str, readings: Entries, names: list[str], skip: bool) -> list[np.ndarray]:
    """Each item's weights, in the order of the log."""
    if (negative := readings.weight < 0).any():
        at = int(np.argmax(negative))
        raise ValueError(
            f"{file}, row {readings.numbers[at]}: a history's weights must be at least 0, but "
            f"{names[readings.column[at]]!r} has {readings.weight[at]:g}"
        )
    known = ~np.isnan(readings.weight)
    if not known.all():
        where = f"{file}, {listed(readings.numbers[~known].tolist())}"
        incomplete.with_readings_that_lack("weight", where, int((~known).sum()), skip)
    column = readings.column[known]
    ordered = readings.weight[known][np.argsort(column, kind="stable")]
    return np.split(ordered, np.cumsum(np.bincount(column, minlength=len(names)))[:-1])
