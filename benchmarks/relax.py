"""`relax` against cvxpylayers and Clarabel, at large sizes, and from a cold start."""

import statistics
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxknap as jk

from . import rivals
from .instances import generated
from .timing import in_new_process, medians, peak_gigabytes, show, timed

value_and_gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda problem: jk.relax(problem).value)))


def batches() -> Iterator[tuple]:
    for shape in ((256, 15), (256, 100), (16, 1000)):
        chance, recourse = generated("chance", *shape), generated("recourse", *shape)
        compiling, (values, _) = timed(value_and_gradient, chance)
        layer, direct = (
            rivals.cvxpylayers_value_and_gradient(shape[1]),
            rivals.clarabel_value(chance),
        )
        np.testing.assert_allclose([layer(chance)[0], direct()], float(values.sum()), rtol=1e-6)
        value_and_gradient(recourse)
        calls = (partial(value_and_gradient, chance), partial(value_and_gradient, recourse), direct)
        ours, other, clarabel, layers = medians(*calls, partial(layer, chance))
        yield (
            "×".join(map(str, shape)),
            1e3 * ours,
            layers / ours,
            clarabel / ours,
            other / ours,
            compiling,
        )


def full_covariance(mean: np.ndarray, std: np.ndarray) -> Any:
    factors = np.random.default_rng(1).normal(size=(*mean.shape, 5)) / np.sqrt(10)
    correlation = 0.5 * np.eye(mean.shape[-1]) + factors @ factors.mT
    return jk.MultivariateNormal(mean, std[..., None] * correlation * std[..., None, :])


def correlated_batch() -> Iterator[tuple]:
    problem = generated("chance", 64, 100, weights=full_covariance)
    compiling, (values, _) = timed(value_and_gradient, problem)
    layer = rivals.cvxpylayers_value_and_gradient(100, dense=True)
    np.testing.assert_allclose(layer(problem)[0], values.sum(), rtol=1e-6)
    ours, layers = medians(partial(value_and_gradient, problem), partial(layer, problem), rounds=3)
    yield "64×100", 1e3 * ours, layers / ours, compiling


def one_hard_member() -> None:
    """With one rate for all its items, most of a member's shares are fractional."""
    usual = generated("chance", 64, 100, weights=full_covariance)
    hard = usual.replace(rate=usual.rate.at[0].set(1))
    value_and_gradient(hard)
    short, long = medians(partial(value_and_gradient, usual), partial(value_and_gradient, hard))
    print(f"\nWith one member of equal rates, that batch takes {long / short:.1f} times as long")


@jax.jit
def plain_pass(profit: Any, mean: Any, std: Any, a: float, b: float) -> tuple:
    x = jnp.clip((profit - a * mean) / (b * std**2), 0, 1)
    return x, jnp.sum(mean * x), jnp.sqrt(jnp.sum((std * x) ** 2))


def million() -> Iterator[tuple]:
    for kind in ("chance", "recourse"):
        problem = generated(kind, 1_000_000)
        one = partial(
            plain_pass,
            problem.expected_profit,
            problem.weights.mean,
            problem.weights.std,
            2.0,
            1e-3,
        )
        assert jk.relax(problem).ok
        one()
        ours, single = medians(partial(jk.relax, problem), one)
        yield kind, 1e3 * ours, ours / single


def ten_million() -> None:
    assert jk.relax(generated("chance", 10_000_000)).ok
    print(f"\nTen million items: a peak of {peak_gigabytes():.2f} GB")


def cold_start() -> None:
    def run(*arguments: str) -> float:
        return timed(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)[
            0
        ]

    path = str(resources.files("jaxknap.files") / "cohn_barnhart.csv")
    command = ("-m", "jaxknap", "relax", path, "--capacity", "2000", "--probability", "0.6")
    pairs = [(run(*command), run("-c", "import jax")) for _ in range(5)]
    ours, bare = map(statistics.median, zip(*pairs, strict=True))
    print(f"\nA cold `jaxknap relax`: {ours:.2f} s, {ours / bare:.1f} times `import jax`")


if __name__ == "__main__":
    print(f"JAX {jax.__version__}, Python {sys.version.split()[0]}")
    cold_start()
    in_new_process("-c", "from benchmarks.relax import ten_million; ten_million()")
    columns = ("batch", "ms", "× cvxpylayers", "× Clarabel", "recourse ÷ chance", "compile s")
    show("Value and gradient", columns, batches())
    show("A million items", ("problem", "ms", "plain passes"), million())
    show("Full covariance", ("batch", "ms", "× cvxpylayers", "compile s"), correlated_batch())
    one_hard_member()
