"""`ConicLayer` on any mix of resources.

1. Solve and certify the cone program on the host: see `mix_solver.py`.
2. Replace each resource on scenarios by the linear piece on which the optimum lies, and
   each perfect hedge by its equations.
3. What remains is smooth, and has the implicit derivatives of any program with normal weights.
"""

from ...core.arrays import with_tangent_of
from ...core.backend import lax, uses_numpy, xp
from ...core.bridge import call_for_each, shapes_of
from ...core.solution import Solution, Status, status_if
from ...problems import BaseProblem
from ..derivatives import optimal_point, optimal_values
from ..hedges import on_hedges
from ..optimality import NORMAL
from ..several import rescaled_mix
from .mix_solver import solve_mix, unsolved


def solve_several(problem: BaseProblem, given: BaseProblem) -> Solution:
    """Solve `problem`, a valid form of `given`."""
    mix, units = rescaled_mix(problem, given, False)
    fixed = lax.stop_gradient(mix)
    if uses_numpy():
        answer = solve_mix(fixed)
    else:
        answer = call_for_each(solve_mix, shapes_of(unsolved(mix), problem.dtype), fixed)
    exists = answer.found.value > -xp.inf
    program, at, constant = mix.on_faces(answer.faces, answer.settled)
    program, at = on_hedges(program, at)
    point, scenario_duals = mix.off_faces(answer.faces, optimal_point(NORMAL, program, at))
    figures = (xp.where(exists, each, 0) for each in (answer.found.value, answer.found.bound))
    value, bound = (
        with_tangent_of(each, each + constant) * units.profit
        for each in optimal_values(NORMAL, program, at, *figures)
    )

    pairs = zip(program.resources, point.level, strict=True)
    duals = [resource.multipliers(level).mean[None] for resource, level in pairs]
    for each, own in zip(mix.on_scenarios, scenario_duals, strict=True):
        duals.append(each.prices(point.x, own))
    stats = units.stats(answer.steps, xp.concatenate(duals), point.row_duals)
    status = status_if(answer.is_solved, Status.OPTIMAL, Status.NOT_CONVERGED)
    solution = Solution(with_tangent_of(answer.found.x, point.x), value, bound, status, stats)
    return solution.voided(exists, Status.FAILED)
