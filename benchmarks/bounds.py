"""How many bounds the search computes, and how long it takes, with each kind of bound."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import jaxknap as jk
from jaxknap.relaxation import Solver
from jaxknap.search.paper.scheme import PaperScheme

from .instances import generated
from .timing import show, timed_warm


class MeanWeight(Solver):
    """The relaxation with σ ignored, which can only raise the optimum."""

    def check(self, problem: Any) -> None:
        self._require_normal(problem)

    def run(self, problem: Any, key: Any) -> jk.Solution:
        certain = problem.weights.replace(std=jnp.zeros_like(problem.weights.std))
        return jk.Newton().run(problem.replace(weights=certain), key)


# The search also reuses each certificate to fix items, which must then ignore σ too.
without_deviation = mock.patch.object(PaperScheme, "exposure", lambda self, x: 0 * x)


def rows() -> Iterator[tuple]:
    for kind, asked in (("recourse", {"penalty": 5}), ("chance", {"probability": 0.6})):
        problems = [jk.cohn_barnhart(**asked), generated(kind, 50), generated(kind, 100)]
        solvers = {
            "default": None,
            "cone, by `Newton`": jk.Newton(),
            **({"cone, by `ConicLayer`": jk.ConicLayer()} if kind == "chance" else {}),
            "stochastic": jk.ArrowHurwicz() if kind == "chance" else jk.StochasticGradient(),
            "mean weight": MeanWeight(),
        }
        for name, solver in solvers.items():
            cells = []
            for problem in problems:
                options = {"relaxation": solver, "key": jax.random.key(0)}
                jk.solve(problem, node_limit=1, **options)
                with without_deviation if isinstance(solver, MeanWeight) else nullcontext():
                    seconds, found = timed_warm(jk.solve, problem, time_limit=15, **options)
                cells.append(
                    ("" if found.ok else "over ")
                    + f"{found.stats['bounds']:,} in {1e3 * seconds:,.0f} ms"
                )
            yield kind, name, *cells


if __name__ == "__main__":
    headings = ("problem", "bound", "Cohn-Barnhart", "50 items", "100 items")
    show("Bounds computed, after compilation and with a limit of 15 s", headings, rows())
