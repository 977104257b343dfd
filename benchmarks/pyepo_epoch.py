"""An epoch of SPO+ against PyEPO's, on the same data, model, optimiser and batches of 32.

It needs `pip install pyepo torch`. PyEPO runs with its own knapsack model on OR-Tools' general
solvers, and with a model written here around OR-Tools' fastest knapsack solver.
"""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax
import pyepo
import torch
from ortools.algorithms.python import knapsack_solver
from pyepo.model import ort

from .learning import energy, profit_regret, spo_plus
from .timing import show, timed
from .training import BATCH, epoch_of, new_model

CAPACITY, RATE, EPOCHS = 120, 0.03, 12


class Dedicated(pyepo.model.opt.optModel):
    """OR-Tools' solver for up to 64 items, which takes whole profits."""

    modelSense = pyepo.EPO.MAXIMIZE

    def __init__(self, weight: list[int], capacity: int) -> None:
        self.weight, self.capacity = weight, capacity
        super().__init__()

    def _getModel(self) -> tuple:
        kind = knapsack_solver.SolverType.KNAPSACK_64ITEMS_SOLVER
        return knapsack_solver.KnapsackSolver(kind, ""), list(range(len(self.weight)))

    def setObj(self, profit: Any) -> None:
        self.profit = np.asarray(profit, float)

    def solve(self) -> tuple:
        whole = np.rint(1e6 * np.maximum(self.profit, 0)).astype(int).tolist()
        self._model.init(whole, [self.weight], [self.capacity])
        self._model.solve()
        x = np.array([self._model.best_solution_contains(i) for i in self.x]) * (self.profit > 0)
        return x.astype(float), float(self.profit @ x)


def pyepo_run(solver: Any, days: Any, start: dict) -> tuple[Callable, Callable]:
    """One epoch, and the model so far in our form."""
    columns = (days.features, days.problem.profit, days.optimum.x, days.optimum.value[:, None])
    features, profit, x, value = (torch.tensor(np.array(a), dtype=torch.float32) for a in columns)
    linear, loss = torch.nn.Linear(8, 1), pyepo.func.SPOPlus(solver)
    linear.weight.data, linear.bias.data = (
        torch.tensor(np.float32(start["linear"].T)),
        torch.zeros(1),
    )
    adam = torch.optim.Adam(linear.parameters(), RATE)

    def epoch(key: Any) -> None:
        order = np.array(jax.random.permutation(key, len(x)))
        for rows in torch.tensor(order[: len(x) // BATCH * BATCH].reshape(-1, BATCH)):
            adam.zero_grad()
            loss(linear(features[rows])[..., 0], profit[rows], x[rows], value[rows]).backward()
            adam.step()

    return (
        epoch,
        lambda: start | {"linear": linear.weight.data.numpy().T, "bias": linear.bias.data.numpy()},
    )


def compare() -> Iterator[tuple]:
    data, start = energy(CAPACITY), new_model(jax.random.key(0), 8, 1, 0)
    weight = np.asarray(data.training.problem.weights.mean[0], int)
    own, carry = epoch_of(spo_plus), [start, optax.adam(RATE).init(start)]

    def epoch(key: Any) -> list:
        carry[:] = own(*carry, data.training, key, RATE, 0.0)
        return carry

    runs = {"jaxknap": (epoch, lambda: carry[0])}
    for name, solver in {
        "PyEPO, its model on SCIP": ort.knapsackModel(weight[None], [CAPACITY]),
        "PyEPO, its model on CP-SAT": ort.knapsackCpModel(weight[None], [CAPACITY]),
        "PyEPO, around OR-Tools' knapsack solver": Dedicated(weight.tolist(), CAPACITY),
    }.items():
        runs[name] = pyepo_run(solver, data.training, start)
    times: dict[str, list[float]] = {name: [] for name in runs}
    for key in jax.random.split(jax.random.key(0), EPOCHS):
        for name, (run, _) in runs.items():
            times[name].append(timed(run, key)[0])
    for name, (_, model) in runs.items():
        seconds, regret = statistics.median(times[name]), profit_regret(model(), data.test)
        yield name, 1e3 * seconds, seconds / statistics.median(times["jaxknap"]), f"{regret:.2%}"


if __name__ == "__main__":
    show("An epoch of 448 days", ("trained by", "ms", "÷ jaxknap", "test regret"), compare())
