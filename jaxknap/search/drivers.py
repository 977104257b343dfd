"""Drives the host's searches for concrete problems and for traced ones.

A traced batch crosses to the host once. The paper's scheme needs a JAX solver for each bound, so
under tracing it is a loop that runs the solver in JAX, and the search between two solves on the
host.
"""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arrays import with_tangent_of
from ..core.bridge import call_for_batch, call_for_each, shaped
from ..core.model import over_batch
from ..core.solution import Solution, Status
from ..problems import Problem
from ..relaxation import Solver, relax
from ..relaxation.stochastic.sample_bounds import CONFIDENCE
from ..weights import Skewed
from .batch import member_of, solve_batch
from .dispatch import solve_one
from .instance import Instance
from .paper_scheme import PaperScheme
from .tree import Settings

_ESTIMATE_WORK, _ESTIMATE_NODES = 1.5e9, 20
"""Where an estimate is accepted: the search's work, and the nodes of the paper's scheme."""


class Request(NamedTuple):
    settings: Settings
    estimating: bool
    """Whether skewed weights came with a key, which accepts an estimate."""

    def settings_for(self, solver: Solver | None) -> Settings:
        settings = self.settings
        if not self.estimating or min(settings.nodes, settings.seconds) < math.inf:
            return settings
        return (
            settings._replace(work=_ESTIMATE_WORK)
            if solver is None
            else settings._replace(nodes=_ESTIMATE_NODES)
        )


def _with_sureness(
    request: Request, problem: Problem, solver: Solver | None, found: Solution, numpy: Any
) -> Solution:
    """For skewed weights, the `stats` that say what rests on samples, and the status
    `ESTIMATED`."""
    if not isinstance(problem.weights, Skewed):
        return found
    sampled_bound = solver is not None and solver.random and not problem.is_chance
    sureness = {
        "standard_error": 0.0,
        "bound_confidence": CONFIDENCE if sampled_bound else 1.0,
        "feasibility_confidence": 1.0,
    }
    stats = found.stats | {k: numpy.full_like(found.value, v)[()] for k, v in sureness.items()}
    cut_short = (found.status == Status.NODE_LIMIT.value) & (
        request.settings_for(solver) != request.settings
    )
    estimated = cut_short | ((found.status == Status.OPTIMAL.value) & sampled_bound)
    status = numpy.where(
        estimated & ~numpy.isnan(found.value), np.int32(Status.ESTIMATED), found.status
    )
    return Solution(found.x, found.value, found.bound, status[()], stats)


def _by_default_search(settings: Settings, shape: tuple[int, ...], problem: Problem) -> Solution:
    return solve_batch(
        problem, shape, settings, lambda instance, own, _: solve_one(instance, own), True
    )


def _relax_with(
    problem: Problem, profit: Any, solver: Solver, key: Array | None, count: Any
) -> Solution:
    key = jax.random.fold_in(key, count) if solver.random and key is not None else None
    return relax(problem.replace(rate=None, profit=profit), solver, key=key)


def solve_concrete(
    request: Request, problem: Problem, solver: Solver | None, key: Array | None
) -> Solution:
    """`problem` holds NumPy arrays."""
    shape = np.broadcast_shapes(problem.batch_shape, () if key is None else key.shape)
    settings = request.settings_for(solver)
    if solver is None:
        return _with_sureness(
            request, problem, None, _by_default_search(settings, shape, problem), np
        )

    def by_papers_scheme(
        instance: Instance, settings: Settings, index: tuple[int, ...]
    ) -> Solution:
        scheme, member = PaperScheme(instance, settings), member_of(problem, shape, index).on_host()
        own_key = None if key is None else jnp.broadcast_to(key, shape)[index]

        def converse() -> None:
            while (profit := scheme.question()) is not None:
                found = jax.device_get(
                    _relax_compiled(member, profit, solver, own_key, scheme.search.bounds)
                )
                scheme.answer(found.x, found.bound)

        with jax.enable_x64(True), jax.core.eval_context():
            scheme.search.guarded(converse)
        return scheme.outcome()

    found = solve_batch(problem, shape, settings, by_papers_scheme, False)
    return _with_sureness(request, problem, solver, found, np)


_relax_compiled = jax.jit(_relax_with)


@partial(jax.jit, static_argnums=0)
def solve_traced(
    request: Request, problem: Problem, solver: Solver | None, key: Array | None
) -> Solution:
    """Compiled, so that repeated calls under `grad` or `vmap` alone reuse one program."""
    settings = request.settings_for(solver)

    def member(given: Problem, key: Array | None) -> Solution:
        problem, valid = given.sanitised()
        # The host sees each number in the precision in which it came, since that decides a fit.
        narrow = jax.tree.map(
            lambda new, old: new.astype(old.dtype) if old.dtype == np.float32 else new,
            problem,
            given,
        )
        if solver is None:
            found = call_for_batch(partial(_by_default_search, settings), _shapes(problem), narrow)
        else:
            found = _papers_loop(settings, *lax.stop_gradient((narrow, solver)), key)
        objective = problem.objective(jnp.nan_to_num(found.x))
        objective = jnp.where(jnp.isnan(objective + found.value), 0, objective)
        value, bound = (with_tangent_of(a, objective) for a in (found.value, found.bound))
        solution = Solution(found.x, value, bound, found.status, found.stats)
        return _with_sureness(request, problem, solver, solution, jnp).voided(
            valid, Status.INVALID_INPUT
        )

    return over_batch(member, problem, (key, 0))


def _shapes(problem: Problem) -> Solution:
    number, count = shaped((), problem.dtype), shaped((), np.int32)
    x = shaped((problem.size,), problem.dtype)
    return Solution(x, number, number, count, {"nodes": count, "bounds": count})


class _Turn(NamedTuple):
    """What the host says between two solves."""

    ticket: Any
    """Names the search in `_SCHEMES`: 0 before it starts, and −1 once it is over."""
    profit: Any
    found: Any
    """The outcome, once it is over."""


_SCHEMES: dict[int, PaperScheme] = {}
_TICKETS = itertools.count()


def _take_turn(
    settings: Settings, ticket: Any, x: Any, bound: Any, problem: Problem, _: Any
) -> _Turn:
    ticket, nothing = (
        int(ticket),
        Solution.on_host(x, 0, 0, Status.FAILED, {"nodes": 0, "bounds": 0}),
    )
    if ticket < 0:  # under `vmap`, the loop goes on until the last member is done
        return _Turn(ticket, x, nothing)
    if ticket:
        scheme = _SCHEMES.pop(ticket)
        scheme.answer(x, bound)
    else:
        scheme, ticket = PaperScheme(Instance.of(problem), settings), 1 + next(_TICKETS) % 2**30
    if (profit := scheme.question()) is not None:
        _SCHEMES[ticket] = scheme
        return _Turn(ticket, profit, nothing)
    if scheme.search.stopped == Status.INTERRUPTED:  # Ctrl-C is meant for the whole batch
        for other in list(_SCHEMES.values()):
            other.search.stopped = Status.INTERRUPTED
    return _Turn(-1, x, scheme.outcome())


def _papers_loop(
    settings: Settings, problem: Problem, solver: Solver, key: Array | None
) -> Solution:
    shapes = _Turn(shaped((), np.int32), shaped((problem.size,), problem.dtype), _shapes(problem))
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
