"""Problems with constraints: `solve` against SCIP, and `relax` against cvxpylayers."""

import itertools
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean

import numpy as np

import jaxknap as jk

from . import rivals
from .instances import FAMILIES, run_parts, with_constraints, with_limits
from .relax import value_and_gradient
from .timing import medians, show, timed, timed_warm

LIMIT, GAP, SIZES = 30.0, 1e-6, (50, 200, 1000)


def against_scip() -> Iterator[tuple]:
    every = []
    for family in FAMILIES:
        ours, theirs, closed, scip_closed = [], [], 0, 0
        for kind, size in itertools.product(("chance", "recourse"), SIZES):
            problem = with_constraints(kind, size, family)
            seconds, found = timed_warm(jk.solve, problem, gap=GAP, time_limit=LIMIT)
            other, value, done = rivals.best_of_scip(problem, GAP, LIMIT)
            assert not done or abs(value - found.value) <= 1e-4 * found.value
            ours.append(seconds)
            theirs.append(other)
            closed, scip_closed = closed + bool(found.ok), scip_closed + done
        every += (ratios := (np.array(theirs) / ours).tolist())
        times = (1e3 * geometric_mean(ours), 1e3 * max(ours), 1e3 * geometric_mean(theirs))
        yield family, closed, scip_closed, *times, geometric_mean(ratios), min(ratios)
    yield "all", "", "", "", "", "", geometric_mean(every), min(every)


def against_layers() -> Iterator[tuple]:
    problem = with_limits(5)
    compiling, (values, _) = timed(value_and_gradient, problem)
    layer = rivals.cvxpylayers_value_and_gradient(100, rows=5)
    np.testing.assert_allclose(layer(problem)[0], values.sum(), rtol=1e-6)
    ours, layers = medians(partial(value_and_gradient, problem), partial(layer, problem), rounds=3)
    yield "256×100, five rows", 1e3 * ours, layers / ours, compiling


if __name__ == "__main__":
    headings = (
        "family",
        "closed of 6",
        "SCIP closed",
        "ms",
        "slowest ms",
        "SCIP ms",
        "ratio",
        "least",
    )
    batch = ("batch", "ms", "× cvxpylayers", "compile s")
    run_parts(
        relax=lambda: show("Value and gradient", batch, against_layers()),
        solve=lambda: show(
            "Geometric means over both problems and three sizes", headings, against_scip()
        ),
    )
