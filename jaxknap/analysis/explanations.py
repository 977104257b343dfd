"""`explain`: for each item, the loss from forcing the opposite decision on it.

The searches are in `search/related/flips.py`. This module turns their results into losses and
tables.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_traced, with_tangent_of
from ..core.model import describe
from ..core.selections import Selections
from ..core.solution import Solution, Status
from ..core.text import SHOWN_ROWS, html_table, item_names, text_table
from ..problems import Knapsack, Problem, specialised
from ..search.api import request_for
from .decisions import counted, status_names
from .k_best import with_float_selections

_MAX_DENSE_FLIPS = 16_384
"""Up to this many items the flips are always a dense array, which then takes 256 MB."""


class Explanation(eqx.Module):
    """The best selection, and for each item the best that treats it the other way: its flip.

    Attributes:
        solution: the best selection, as a `Solution`.
        loss: the value that each flip loses, of shape (..., n): inf if none is feasible, and NaN if
            a limit came before any.
        least_loss: a proven lower bound on the loss of any selection that flips the item.
        status: a `Status` for each item; `OPTIMAL` where its `loss` is proven, an infinite one
            included.
        flips: for each item, the selection of its flip as booleans, of shape (..., n, n); all false
            where there is none. Beyond 16,384 items that mostly share their flips, as copies do,
            rows are made as they are read.
        names: the items' names, or None.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> jk.explain(problem).loss.tolist()
    [60.0, 20.0, 20.0]
    """

    solution: Solution
    loss: Array
    least_loss: Array
    status: Array
    flips: Array
    names: tuple[str, ...] | None = eqx.field(static=True)

    def table(self) -> dict[str, Any]:
        """A row for each item: its loss, and what else would come in and go out with its flip."""
        if np.ndim(self.loss) > 1:
            raise ValueError("a table shows one problem, not a batch: pick one with jax.tree.map")
        return rows_of(self, np.arange(len(self.loss)))

    def _shown(self) -> dict[str, Any]:
        return readable(self, closest_first(self)[:SHOWN_ROWS])

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.loss) > 1:
            return f"Explanation(loss={describe(self.loss)})"
        return text_table(self._shown(), total=len(self.loss))

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self.loss) > 1 else html_table(self._shown(), total=len(self.loss))


def rows_of(found: Explanation, items: np.ndarray) -> dict[str, Any]:
    """The table's rows for these items. Copies with the same flip and name are computed once."""
    x = np.asarray(found.solution.x)
    loss = np.asarray(found.loss)
    names = item_names(found.names, len(x))
    flips = Selections.of(found.flips)
    taken = (x == 1).tolist()
    has_flip = np.isfinite(loss).tolist()
    sources = flips.source.tolist()

    @functools.cache
    def differences(source: int) -> list[int]:
        return np.flatnonzero(flips.distinct[source] != (x == 1)).tolist()

    def changes(item: int, swap: list[int]) -> tuple[str, str]:
        row = flips.distinct[sources[item]]
        moved = dict(zip(swap, swap[::-1], strict=True))
        others = sorted({*differences(sources[item]), *swap} - {item})
        changed = [k for k in others if row[moved.get(k, k)] != taken[k]]
        adds, drops = (counted(names[k] for k in changed if taken[k] == side) for side in (0, 1))
        return adds, drops

    cache: dict[Any, tuple[str, str]] = {}
    texts = []
    for item, swap in zip(items.tolist(), flips.swaps[items].tolist(), strict=True):
        source = sources[item]
        key = (source, *((names[k], taken[k], flips.distinct[source, k]) for k in (item, *swap)))
        if has_flip[item] and key not in cache:
            cache[key] = changes(item, swap)
        texts.append(cache[key] if has_flip[item] else ("", ""))
    return {
        "item": [names[item] for item in items.tolist()],
        "x": x[items],
        "loss": loss[items],
        "adds": [adds for adds, _ in texts],
        "drops": [drops for _, drops in texts],
        "least_loss": np.asarray(found.least_loss)[items],
        "status": status_names(np.asarray(found.status)[items]),
    }


def closest_first(found: Explanation, merges_copies: bool = False) -> np.ndarray:
    """The items by rising loss. With `merges_copies`, only the first of those with equal rows."""
    loss = np.asarray(found.loss)
    order = np.argsort(loss, kind="stable")
    if not merges_copies or found.names is None:
        return order
    numbers: dict[str, int] = {}
    name = np.array([numbers.setdefault(each, len(numbers)) for each in found.names])
    traits = (name, np.asarray(found.solution.x) == 1, np.nan_to_num(loss, nan=-1), found.status)
    rows = np.column_stack(traits)[order]
    return order[np.sort(np.unique(rows.view(f"V{rows[0].nbytes}"), return_index=True)[1])]


def readable(found: Explanation, items: np.ndarray) -> dict[str, Any]:
    """These items' rows for display, without `least_loss` and `status` if all are optimal."""
    table = rows_of(found, items)
    table["x"] = [{1: "in", 0: "out"}.get(entry, "") for entry in table["x"]]
    omitted = ("least_loss", "status") if (found.status == Status.OPTIMAL.value).all() else ()
    return {{"x": "now"}.get(name, name): table[name] for name in table if name not in omitted}


def explain(
    problem: Problem | Knapsack,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> Explanation:
    """For each item, what the best selection that treats it the other way gives up, with proof.

    That `loss` is also how far the item's profit can move, down if it is taken and up if not,
    before the decision changes. It is known to within `gap` times the values that it compares.
    `jit`, `vmap` and `grad` work as for `solve`.

    Args:
        problem: one problem, or a batch along leading axes.
        gap: the relative tolerance, as for `solve`; 1e-6 by default.
        time_limit: seconds for all of a problem's items together; none by default.
        node_limit: nodes for all of a problem's items together; none by default.
        key: as for `solve`.
        progress: whether to show progress. By default, a long call without a limit logs it.

    Returns:
        An `Explanation`. Items that a limit leaves unproven have its status.

    References:
        Pisinger and Saidi, "Tolerance analysis for 0-1 knapsack problems", 2017.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> jk.explain(problem).loss.tolist()
    [60.0, 20.0, 20.0]
    """
    limits = {"time_limit": time_limit, "node_limit": node_limit}
    found = explain_compactly(problem, gap=gap, key=key, progress=progress, **limits)
    if isinstance(found.flips, Selections) and not are_shared(found.flips, _MAX_DENSE_FLIPS):
        return dataclasses.replace(found, flips=np.asarray(found.flips))  # type: ignore[arg-type]
    return found


def are_shared(flips: Selections, more_than: int) -> bool:
    """Whether there are over `more_than` flips, and more than twice as many as distinct ones."""
    return len(flips) > max(more_than, 2 * len(flips.distinct))


def explain_compactly(problem: Any, **options: Any) -> Explanation:
    """`explain`, with all its options given. The flips of one concrete problem are `Selections`."""
    from ..search.related import calls, flips  # these load Numba

    problem = specialised(problem)
    request = request_for("explain", problem, **options)
    found = calls.ask(flips.best_and_flips, problem.size + 1, request, problem.replace(names=None))
    batch = (slice(None),) * (found.value.ndim - 1)
    numpy = jnp if is_traced(found) else np
    figures = Solution.unchecked(None, found.value, found.bound, found.status, found.stats)
    best, others = (jax.tree.map(lambda a, k=k: a[*batch, k], figures) for k in (0, slice(1, None)))
    best = Solution(found.x[*batch, 0], best.value, best.bound, best.status, best.stats)
    value = best.value[..., None]
    status = best.status[..., None]
    is_infeasible = (others.status == Status.FAILED.value) & ~numpy.isnan(value)

    def loss_against(other: Any, precise: Any) -> Any:
        rough = value - other
        loss = with_tangent_of(precise, rough) if numpy is jnp else precise
        loss = numpy.where(numpy.isnan(rough), np.nan, numpy.where(precise < 0, 0, loss))
        return numpy.where(is_infeasible, np.inf, loss)

    loss = loss_against(others.value, others.stats["loss"])
    least_loss = loss_against(others.bound, others.stats["least_loss"])
    # A finite loss is a difference from the best value, so it takes the worse of the two statuses.
    status = numpy.where(
        is_infeasible, np.int32(Status.OPTIMAL), numpy.maximum(others.status, status)
    )
    return Explanation(
        with_float_selections(best), loss, least_loss, status, _flips(found.x), problem.names
    )


def _flips(answers: Any) -> Any:
    """All selections but the first."""
    if isinstance(answers, Selections):
        return Selections(answers.distinct, answers.source[1:], answers.swaps[1:])
    return answers[..., 1:, :]
