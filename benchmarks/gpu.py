"""Batches on the default device beside the same machine's CPU: their times, and how they differ."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxknap as jk

from .instances import generated, run_parts, with_groups, with_limits
from .relax import full_covariance
from .timing import medians, show, timed


def _scenarios(mean: np.ndarray, std: np.ndarray) -> Any:
    noise = np.random.default_rng(1).normal(size=(len(mean), 200, mean.shape[-1]))
    return jk.Scenarios(mean[:, None] + std[:, None] * noise)


BATCHES: dict[str, tuple[Callable[[int], Any], int, int]] = {
    "chance": (lambda count: generated("chance", count, 100), 256, 65_536),
    "recourse": (lambda count: generated("recourse", count, 100), 256, 65_536),
    "one `Limit`": (partial(with_limits, 1), 256, 16_384),
    "five rows": (partial(with_limits, 5), 256, 16_384),
    "20 groups": (with_groups, 256, 16_384),
    "full covariance": (
        lambda count: generated("chance", count, 100, weights=full_covariance),
        64,
        1024,
    ),
    "200 scenarios": (
        lambda count: generated("recourse", count, 100, weights=_scenarios),
        64,
        512,
    ),
}
"""How to make so many problems of 100 items, and a small and a large count."""


def _relaxed(problem: Any) -> tuple[Any, Any]:
    found = jk.relax(problem)
    return found.value, found.ok


def _beside_cpu(function: Callable[..., Any], *arguments: Any) -> tuple[tuple, Any, Any]:
    """The cells for the times, the default device's result, and the CPU's."""
    here = jax.device_put(arguments, jax.devices()[0])
    on_cpu = jax.device_put(arguments, jax.devices("cpu")[0])
    with ThreadPoolExecutor(1) as pool:
        lowering, lowered = timed(jax.jit(function).lower, *here)
        for_cpu = pool.submit(jax.jit(function).lower(*on_cpu).compile)
        compiling, compiled = timed(lowered.compile)
    calls = partial(compiled, *here), partial(for_cpu.result(), *on_cpu)
    found, reference = jax.device_get([call() for call in calls])
    ours, cpu = medians(*calls, rounds=3)
    return (1e3 * ours, cpu / ours, lowering + compiling), found, reference


def _difference(found: np.ndarray, reference: np.ndarray) -> str:
    return f"{np.max(np.abs(found - reference)) / np.max(np.abs(reference)):.0e}"


def relaxations(dtype: Any, large: bool) -> Iterator[tuple]:
    value_and_gradient = jax.vmap(jax.value_and_grad(_relaxed, has_aux=True))
    for name, (make, *counts) in BATCHES.items():
        problem = jax.tree.map(lambda leaf: leaf.astype(dtype), make(counts[large]))
        times, ((value, ok), slopes), ((its_value, its_ok), its_slopes) = _beside_cpu(
            value_and_gradient, problem
        )
        both = ok & its_ok
        yield (
            f"{counts[large]:,}, {name}",
            *times,
            f"{np.sum(~ok)}; {np.sum(~its_ok)}",
            _difference(value[both], its_value[both]),
            _difference(slopes.rate[both], its_slopes.rate[both]),
        )


def others() -> Iterator[tuple]:
    keys = jax.random.split(jax.random.key(0), 2048)
    one, paper = generated("recourse", 100), jk.cohn_barnhart(penalty=5)
    jobs = {
        "`relax` of a million items": (
            lambda problem: jk.relax(problem).value,
            generated("chance", 1_000_000),
        ),
        "2,048 runs of `StochasticGradient`, 15 items": (
            lambda keys: jk.relax(paper, jk.StochasticGradient(), key=keys).value,
            keys,
        ),
        "`simulate` of 100 items, four keys": (
            lambda keys: jk.simulate(one, np.arange(100) % 5 < 2, key=keys).value,
            keys[:4],
        ),
        "`solve` of 1,024 × 50 under `jit`": (
            lambda problem: jk.solve(problem).value,
            generated("chance", 1024, 50),
        ),
    }
    for name, (function, argument) in jobs.items():
        times, found, reference = _beside_cpu(function, argument)
        yield name, *times, _difference(found, reference)


if __name__ == "__main__":
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    times = ("ms", "× CPU", "compile, s")
    columns = ("problems", *times, "open; on the CPU", "values differ", "gradients differ")
    run_parts(
        small=lambda: show("Small batches", columns, relaxations(np.float64, large=False)),
        large=lambda: show("Large batches", columns, relaxations(np.float64, large=True)),
        float32=lambda: show("The same in float32", columns, relaxations(np.float32, large=True)),
        others=lambda: show("Other jobs", ("job", *times, "values differ"), others()),
    )
