"""Solves the program of `mix_program.py` by Clarabel on the host, and certifies the result.

A penalty on normal weights is no cone. It is replaced by tangent planes in the load's mean and
standard deviation, which are added in rounds, ever closer around the last solution. Newton steps on
the active set then polish each round's solution, and usually make further rounds needless.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.backend import in_numpy, xp
from ...problems.resources.base import Cone
from ..certificate import Point, exposure
from ..optimality import polish
from ..several import Face, Found, Mix, certify
from .mix_program import MixParameters, stated

_SETTINGS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "accept_unknown": True}
# Tuning.
_FIRST_LEVELS = np.array([-36, -6, -4, *np.linspace(-3, 3, 13), 4, 6, 36])
_ROUNDS = 8
_NARROWING = 6
"""By this factor each round's planes are closer to each other."""
_FINEST_SPACING = 1e-5
_EXACT = 1e-10
"""A polished solution with this relative gap is kept, whatever Clarabel's own is."""


class MixAnswer(NamedTuple):
    found: Found
    is_solved: Any
    steps: Any
    settled: Point
    """With each active inequality met exactly, and a dual of 0 on the others."""
    faces: list[Face]


def unsolved(mix: Mix) -> MixAnswer:
    """Arrays of the shapes that an answer has."""
    program = mix.program
    x: Any = np.zeros(program.problem.size)
    row_duals = None if program.rows is None else np.zeros(len(program.rows.lower))
    faces = [
        Face(
            0.0,
            0,
            np.zeros(each.limits.shape),
            np.zeros(each.limits.shape),
            np.full(each.tie_count, -1),
        )
        for each in mix.on_scenarios
    ]
    levels: Any = np.zeros(len(program.resources))
    settled = Point(x, levels, row_duals)
    found: Any = (x, -np.inf, np.inf, 0.0, 1.0)
    return jax.tree.map(np.asarray, MixAnswer(Found(*found), False, 0, settled, faces))


def solve_mix(mix: Mix) -> MixAnswer:
    """Solve and certify one problem, in float64."""
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(mix)):
        return unsolved(mix)
    mix = jax.tree.map(lambda a: np.asarray(a, bool if a.dtype == bool else float), mix)
    with in_numpy():
        resources: Any = mix.program.resources
        roots = [each.weights.split() for each in resources]
        roots = [(np.sqrt(diagonal.clip(0)), factors.T) for diagonal, factors in roots]
        levels = {k: _FIRST_LEVELS for k, each in enumerate(resources) if each.has_cost}
        best = unsolved(mix)
        steps = 0
        spacing = 0.5
        for _ in range(_ROUNDS):
            if (answer := _solve_once(mix, roots, levels)) is None:
                break
            steps += answer.steps
            polished = _polished(mix, answer)
            best = answer if answer.found.gap <= best.found.gap else best
            if polished.found.gap <= max(float(best.found.gap), _EXACT):
                best = polished
            if not levels or (best is polished and best.found.gap <= _EXACT):
                break
            spacing = max(spacing / _NARROWING, _FINEST_SPACING)
            for k in levels:
                around = answer.settled.level[k] + spacing * np.arange(-_NARROWING, _NARROWING + 1)
                levels[k] = np.append(levels[k], around)
        return best._replace(is_solved=best.found.is_solved(mix), steps=steps)


def _polished(mix: Mix, answer: MixAnswer) -> MixAnswer:
    program, at, _ = mix.on_faces(answer.faces, answer.settled)
    point: Any
    duals: Any
    point, duals = mix.off_faces(answer.faces, polish(program, at))
    if not np.isfinite(point.x).all():
        return unsolved(mix)
    found = certify(mix, point, [exposure(each, point.x) for each in program.resources], duals)
    free = (point.x > 0) & (point.x < 1)
    parts = zip(mix.on_scenarios, duals, answer.faces, strict=True)
    faces = [each.face(point.x, free, own, face.dual > 0) for each, own, face in parts]
    return answer._replace(found=found, settled=point, faces=faces)


def _solve_once(mix: Mix, roots: list[Any], levels: dict[int, np.ndarray]) -> MixAnswer | None:
    """With each resource's `roots` as in `Cone`, and each penalty's planes at these `levels`."""
    import cvxpy as cp

    program = mix.program
    resources: Any = program.resources
    cones = []
    for each, (own, factors) in zip(resources, roots, strict=True):
        scale = 1.0 if each.has_cost else each.delta
        factors = scale * factors if len(factors) else None
        cones.append(Cone(each.weights.mean, scale * own, factors, each.capacity))
    terms = MixParameters.of(mix, cones)
    planes = {k: resources[k].multipliers(own) for k, own in levels.items()}
    variable = cp.Variable(program.problem.size)
    statement = stated(terms, [each.measure for each in mix.on_scenarios], variable, planes)
    problem = cp.Problem(cp.Maximize(statement.objective), statement.constraints)
    data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=_SETTINGS)
    result = chain.invert(chain.solve_via_data(problem, data, solver_opts=_SETTINGS), inverse)
    if variable.id not in (result.primal_vars or {}):
        return None

    def dual(constraint: Any) -> np.ndarray:
        found = result.dual_vars[constraint.id]
        return np.concatenate(
            [np.ravel(part) for part in found] if type(found) is list else [np.ravel(found)]
        )

    x: Any = np.clip(np.ravel(result.primal_vars[variable.id]), 0, terms.upper)
    low, high = map(dual, statement.box)
    settled: Any = np.where((x < low) | ~mix.usable, 0, np.where(1 - x < high, 1, x))
    found_levels, exact_levels, exposures = [], [], []
    for each, (own, factors), (limit, cone, *_) in zip(
        resources, roots, statement.cones, strict=True
    ):
        a = float(dual(limit)[0])
        tiny = 1e-300 if each.has_cost else 0.0
        level, _ = each.multipliers_at(
            np.float64(max(a, tiny)), np.maximum(each.max_dual - a, tiny)
        )
        found_levels.append(np.clip(level, -each.level_range, each.level_range))
        # Where a penalised load is certain and on its limit, all planes meet. The cone's dual may
        # then be far below the multiplier at that level, by which the bound scales the direction.
        std_dual = each.multipliers(found_levels[-1]).std if each.has_cost else dual(cone)[0]
        direction = -dual(cone)[1:]
        direction /= max(std_dual, np.linalg.norm(direction), 1e-300)
        exposures.append(own * direction[: len(x)] + direction[len(x) :] @ factors)
        mean, std = each.weights.load(x)
        is_active = a > each.capacity - mean - each.delta * std
        exact_levels.append(each.exact_level(found_levels[-1], is_active, x))

    row_duals = exact_duals = None
    if statement.rows:
        sides = dual(statement.rows[0])
        row_duals = np.subtract(*sides.reshape(2, -1))
        is_active = sides > terms.limits - terms.matrix @ x
        exact_duals = np.subtract(*(sides * is_active).reshape(2, -1))
    scenario_duals, faces = [], []
    for each, constraints in zip(mix.on_scenarios, statement.excesses, strict=True):
        scenario_duals.append(np.stack([dual(own) for own in constraints[: len(each.rows)]]))
        is_active = each.is_cost or dual(constraints[-1])[0] > -each.risk(x)
        faces.append(each.face(x, (settled > 0) & (settled < 1), scenario_duals[-1], is_active))

    on_bounds, raw = (
        certify(mix, Point(each, xp.array(found_levels), row_duals), exposures, scenario_duals)
        for each in (settled, x)
    )
    found = on_bounds if on_bounds.gap <= max(float(raw.gap), 1e-9) else raw
    point = Point(settled, xp.array(exact_levels), exact_duals)
    return MixAnswer(found, False, result.attr.get("num_iters", 0), point, faces)
