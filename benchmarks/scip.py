"""`solve` against SCIP, on a sample of each public set. It takes about half an hour."""

from collections.abc import Iterator
from statistics import geometric_mean

import numpy as np

import jaxknap as jk

from . import rivals
from .instances import public_set
from .solve import GAPS
from .timing import show, timed_warm

LIMIT, SAMPLE = 30.0, 20


def compare() -> Iterator[tuple]:
    for name in ("recourse", "chance"):
        problems, gap, ours, theirs, closed = public_set(name), GAPS[name], [], [], 0
        for index in np.random.default_rng(0).choice(len(problems), SAMPLE, replace=False):
            problem = problems[index].problem
            seconds, found = timed_warm(jk.solve, problem, gap=gap)
            best, value, done = rivals.best_of_scip(problem, gap, LIMIT)
            assert not done or abs(value - found.value) <= 5e-4 * found.value
            ours.append(seconds)
            theirs.append(best)
            closed += done
        mean, other = geometric_mean(ours), geometric_mean(theirs)
        yield name, f"{closed} of {SAMPLE}", 1e3 * other, 1e3 * mean, other / mean


if __name__ == "__main__":
    show("Geometric means", ("set", "SCIP closed", "SCIP ms", "jaxknap ms", "ratio"), compare())
