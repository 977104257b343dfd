"""What must hold of a search's result, whatever route it took."""

import numpy as np

import jaxknap as jk
from tests.net.generator import BY_TRANSFORM, SKEWED


def resolution(case, truth, value, gap, by_highs=False):
    """How far a bound may lie above an `OPTIMAL` value, by the manual."""
    finest = 1e-7 if by_highs else 1e-8 if case.family in BY_TRANSFORM else 1e-10
    profit = np.abs(case.problem.on_host().profit)
    largest = (truth.selections * profit).max(axis=1)
    alone = (truth.selections.sum(axis=1) == 1) & (truth.high >= -2e-14 * largest)
    ties = truth.high + 2e-14 * largest >= value - max(gap, finest) * abs(value)
    rounding = 2e-14 * largest[truth.possibly & (alone | ties)].max(initial=0)
    sliver = finest / 10 * profit[profit > 0].min(initial=profit.max())
    return 1.01 * (max(gap, finest) * abs(value) + max(rounding, sliver))


def assert_sound(case, truth, found, gap=0.0, by_highs=False):
    """No wrong value, bound or status, wherever the search stopped."""
    status, value, bound = jk.Status(found.status), float(found.value), float(found.bound)

    def said():
        figures = f"{status.name} at {value!r}, bound {bound!r}, x {found.x}"
        return f"{figures}, for {truth.least_optimum!r} in {case!r}"

    if status == jk.Status.FAILED:
        assert not truth.surely.any(), f"something is feasible: {said()}"
        return
    assert bound >= truth.least_optimum, f"the bound is too low: {said()}"
    if np.isnan(value):
        assert not found.ok, said()
        return
    assert set(found.x) <= {0, 1} and value <= bound, said()
    at = truth.index_of(found.x)
    assert truth.possibly[at], f"the selection is infeasible: {said()}"
    allowed = resolution(case, truth, value, 0) * (case.family in BY_TRANSFORM)
    assert value <= truth.high[at] + allowed, f"the value is too high: {said()}"
    if found.ok or case.family not in SKEWED:
        assert value >= truth.low[at] - allowed, f"the value is too low: {said()}"
    if found.ok:
        allowed = resolution(case, truth, value, gap, by_highs)
        assert bound - value <= allowed, f"the gap is open: {said()}"


def assert_solved(case, truth, found, gap=0.0, by_highs=False):
    """Sound, and closed unless the penalty magnifies the error of a skewed load past the gap."""
    assert_sound(case, truth, found, gap, by_highs)
    if not (found.ok or found.status == jk.Status.FAILED):
        assert is_delicate(case), f"{found!r} in {case!r}"


def is_delicate(case):
    problem = case.problem.on_host()
    if case.family not in SKEWED or problem.is_chance:
        return False
    profit = np.abs(problem.profit)
    return problem.penalty * problem.capacity > 1e3 * profit[profit > 0].min(initial=profit.max())
