"""The two loops that alternate between the paper's search and a JAX solver for its bounds.

For a concrete problem the host calls the solver. A host callback must not, so under tracing it is
a loop that runs the solver in JAX, and the search between two solves on the host.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import programs
from ...core.bridge import call_for_each, shaped
from ...core.interrupts import Listener
from ...core.solution import Solution, Status
from ...problems import Problem
from ...relaxation import Solver, relax
from ..batch import member_of, solve_batch
from ..instance import Instance
from ..tree import Settings
from .scheme import PaperScheme


def _relax_with(
    problem: Problem, profit: Any, solver: Solver, key: Array | None, count: Any
) -> Solution:
    key = jax.random.fold_in(key, count) if solver.random and key is not None else None
    return relax(problem.replace(rate=None, profit=profit), solver, key=key)


_relax_compiled = programs.jit(_relax_with)


def _key_at(keys: Array, shape: tuple[int, ...], index: tuple[int, ...]) -> Array:
    """One member's key, by way of NumPy, since JAX does not index an explicitly sharded axis."""
    data = np.asarray(jax.random.key_data(keys))
    own = np.broadcast_to(data, shape + data.shape[keys.ndim :])[index]
    return jax.random.wrap_key_data(own, impl=jax.random.key_impl(keys))


def solve_concrete(
    settings: Settings, shape: tuple[int, ...], problem: Problem, solver: Solver, key: Array | None
) -> Solution:
    """Every member of a batch of this shape, in turn. `problem` holds NumPy arrays."""

    def by_papers_scheme(
        instance: Instance, settings: Settings, index: tuple[int, ...], _: np.ndarray
    ) -> Solution:
        scheme, member = PaperScheme(instance, settings), member_of(problem, shape, index).on_host()

        def converse() -> None:
            own_key = None if key is None else _key_at(key, shape, index)
            while (profit := scheme.question()) is not None:
                found = jax.device_get(
                    _relax_compiled(member, profit, solver, own_key, scheme.search.bounds)
                )
                scheme.answer(found.x, found.bound)

        with jax.enable_x64(True), jax.core.eval_context():
            scheme.search.guarded(converse)
        return scheme.outcome()

    return solve_batch(problem, shape, settings, by_papers_scheme, False)


class _Turn(NamedTuple):
    """What the host says between two solves."""

    ticket: Any
    """Names the search in `_SCHEMES`: 0 before it starts, and −1 once it is over."""
    profit: Any
    found: Any
    """The outcome, once it is over."""


_SCHEMES: dict[int, tuple[PaperScheme, Listener]] = {}
_TICKETS = itertools.count()


def _take_turn(
    settings: Settings, ticket: Any, x: Any, bound: Any, problem: Problem, _: Any
) -> _Turn:
    ticket = int(ticket)
    nothing = Solution.on_host(x, 0, 0, Status.FAILED, {"nodes": 0, "bounds": 0})
    if ticket < 0:  # under `vmap`, the loop goes on until the last member is done
        return _Turn(ticket, x, nothing)
    if ticket:
        scheme, listener = _SCHEMES.pop(ticket)
        scheme.answer(x, bound)
    else:
        listener, ticket = Listener(), 1 + next(_TICKETS) % 2**30
        scheme = PaperScheme(Instance.of(problem), settings)
    if listener.heard():
        scheme.search.stopped = Status.INTERRUPTED
    if (profit := scheme.question()) is not None:
        _SCHEMES[ticket] = scheme, listener
        return _Turn(ticket, profit, nothing)
    if scheme.search.stopped == Status.INTERRUPTED:  # Ctrl-C is meant for the whole batch
        for other, _ in list(_SCHEMES.values()):
            other.search.stopped = Status.INTERRUPTED
    return _Turn(-1, x, scheme.outcome())


def solve_traced(
    settings: Settings, outcome: Solution, problem: Problem, solver: Solver, key: Array | None
) -> Solution:
    """One member. `outcome` holds the shapes of its solution."""
    shapes = _Turn(shaped((), np.int32), shaped((problem.size,), problem.dtype), outcome)
    # All that can differ between members crosses too, so that each gets a search of its own.
    identity = (solver, None if key is None else jax.random.key_data(key))

    def advance(state: tuple) -> tuple:
        turn, x, bound, count = state
        turn = call_for_each(
            partial(_take_turn, settings), shapes, turn.ticket, x, bound, problem, identity
        )
        relaxed = _relax_with(problem, turn.profit, solver, key, count)
        return turn, relaxed.x, relaxed.bound, count + 1

    first = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    start = (first, first.profit, first.found.bound, jnp.int32(0))
    return lax.while_loop(lambda state: state[0].ticket >= 0, advance, start)[0].found
