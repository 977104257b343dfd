"""Redraw the paper's two convergence figures and its table of means.

Usage: python -m benchmarks.paper [FOLDER for the picture, by default docs/images]
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

import jaxknap as jk
from jaxknap.estimators.base import Estimator

from .instances import arguments
from .timing import show


class Zeros(Estimator):
    """No estimate at all: what a method achieves with this, it does not owe to its estimator."""

    def _overload(self, problem: Any, x: Any, sample: Any, step: Any) -> Any:
        return 0 * sample

    _fit = _overload


ESTIMATORS = {"convolution": jk.Convolution(), "by parts": jk.IntegrationByParts()}
METHODS = {
    "stochastic gradient": (jk.StochasticGradient, {"penalty": 5}, (4676.434, 4658.748)),
    "Arrow-Hurwicz": (jk.ArrowHurwicz, {"probability": 0.6}, (4696.097, 4693.871)),
}
KEYS = jax.random.split(jax.random.key(0), 1000)


def means() -> Iterator[tuple]:
    for method, (solver, asked, published) in METHODS.items():
        problem = jk.cohn_barnhart(**asked)
        estimators = ESTIMATORS | {"zeros": Zeros()}
        for (name, estimator), paper in zip(estimators.items(), (*published, None), strict=True):
            runs = jk.relax(problem, solver(estimator), key=KEYS)
            figures = (
                paper,
                runs.value.mean(),
                runs.stats["last_value"].mean(),
                jk.relax(problem).value,
                runs.bound.mean(),
            )
            yield method, name, *("" if figure is None else f"{figure:.3f}" for figure in figures)


def draw(path: Path) -> None:
    figure = Figure(figsize=(10, 6), layout="constrained")
    columns = figure.subplots(2, 2, sharex="col").T
    for (top, bottom), (method, (solver, asked, _)) in zip(columns, METHODS.items(), strict=True):
        problem = jk.cohn_barnhart(**asked)
        optimum = float(jk.relax(problem).value)
        for name, estimator in reversed(ESTIMATORS.items()):
            runs = jk.relax(problem, solver(estimator, history=True), key=KEYS)
            line = optimum if name == "convolution" else None
            jk.plot_convergence(runs, top, label=name, optimum=line)
            jk.plot_convergence(runs, bottom, optimum=line, best=True)
        top.set(title=method, xlabel="", ylim=(3600, 4750))
        top.legend(loc="lower right")
        bottom.set_ylim(optimum - 30, optimum + 2)
        bottom.get_legend().remove()
    figure.suptitle("The median of 1,000 runs, in a band from 10% to 90%")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    headings = ("method", "estimator", "paper", "returned", "last iterate", "optimum", "bound")
    show("Means over 1,000 runs with one sample a step", headings, means())
    folder = Path((arguments().parts or ["docs/images"])[0])
    folder.mkdir(parents=True, exist_ok=True)
    draw(folder / "convergence.png")
    print(f"\nDrew {folder / 'convergence.png'}")
