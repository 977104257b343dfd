"""`solve` on the public sets, by family and size, and on 100,000 items.

Usage: python -m benchmarks.solve [recourse] [chance] [correlated] [large] [--data FOLDER]
"""

import itertools
from collections import defaultdict
from functools import partial

import numpy as np

import jaxknap as jk

from .instances import generated, public_set, run_parts
from .timing import peak_gigabytes, show, timed_warm

GAPS = {"recourse": 1e-4, "chance": 0.0, "correlated": 1e-4}


def run_set(name: str) -> None:
    problems, gap = public_set(name), GAPS[name]
    times, closed, agree, better, below = defaultdict(list), 0, 0, 0, 0
    for family, problem, best in problems:
        seconds, found = timed_warm(jk.solve, problem, gap=gap, time_limit=10)
        times[family, problem.size].append(seconds)
        closed += bool(found.ok)
        agree += bool(best * (1 - gap) <= found.value and (gap or found.value == best))
        below += bool(found.bound < best)
        better += bool(found.value > best * (1 + 1e-9))
    families, sizes = (sorted(set(column)) for column in zip(*times, strict=True))

    def cell(family: str, size: int) -> str:
        return f"{1e3 * max(times[family, size]):,.0f}" if (family, size) in times else ""

    rows = ([family, *(cell(family, size) for size in sizes)] for family in families)
    show(f"{name}: the slowest in ms, at gap {gap:g}", ["family", *map(str, sizes)], rows)
    every = list(itertools.chain(*times.values()))
    print(
        f"\nOf {len(problems)}: {closed} closed, {agree} within the gap of the published value, "
        f"{better} beat it, {below} have a bound below it. "
        f"Total {sum(every):.2f} s, median {1e3 * np.median(every):.1f} ms, "
        f"slowest {max(every):.3f} s."
    )


def run_large() -> None:
    for kind in ("recourse", "chance"):
        seconds, found = timed_warm(jk.solve, generated(kind, 100_000), gap=1e-6)
        assert found.ok
        print(f"100,000 items, {kind}: {seconds:.2f} s, with a peak of {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    run_parts(large=run_large, **{name: partial(run_set, name) for name in GAPS})
