"""The manual's promise as a grid: each field alone, in every mode, under JAX's strict promotion."""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxknap as jk
from tests import cases
from tests.cases import KEY, WEIGHTS, regular

SIZE = 6
MIX = np.random.default_rng(1).normal(size=SIZE) * 100
LIMITS = (jk.Limit(np.linspace(1, 2, SIZE), at_most=2.9), jk.Limit(np.eye(SIZE)[0], at_least=0.45))


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def case(kind, weights, solver):
    problem = regular(kind, SIZE, 2, WEIGHTS[weights])
    if solver in ("limits", "smoothed"):
        problem = problem.replace(rate=None, profit=problem.expected_profit)
    if solver == "limits":
        problem = cases.with_constraints(problem, *LIMITS)
    conic = jk.ConicLayer(np.linspace(1, 2, SIZE)[None], [2.9])
    return problem, {"newton": jk.Newton(), "conic": conic}.get(solver, jk.Newton(smoothing=60.0))


def alone(inputs, index, function):
    """`function` of the leaf at `index`, with the other leaves held."""
    leaves, structure = jax.tree.flatten(inputs)

    def of_leaf(leaf):
        return function(structure.unflatten([*leaves[:index], leaf, *leaves[index + 1 :]]))

    return of_leaf


def slope_of(function, direction):
    """The derivative along `direction`, in reverse mode."""
    return lambda leaf: jnp.sum(jax.grad(function)(leaf) * direction)


def assert_differentiable(inputs, indices):
    """One program takes each field's derivatives at one point, so XLA compiles the solver once."""
    leaves, directions = map(jax.tree.leaves, (inputs, cases.direction_for(inputs)))

    def outputs(at):
        found = jk.relax(*at)
        return jnp.sum(MIX * found.x) + found.value + found.bound

    def modes(at, index):
        moved, leaf = alone(at, index, outputs), jax.tree.leaves(at)[index]
        direction = directions[index]
        value, forward = jax.jvp(moved, (leaf,), (direction,))
        reverse, second = jax.value_and_grad(slope_of(moved, direction))(leaf)
        return jnp.stack([value, forward, reverse, jnp.sum(second * direction)])

    together = jax.jit(lambda at: {index: modes(at, index) for index in indices})

    for index in indices:
        own = alone(inputs, index, lambda at, index=index: together(at)[index])
        with strict():
            # `together` traces every leaf. Here the others are concrete, as in a user's closure.
            jax.eval_shape(alone(inputs, index, partial(modes, index=index)), leaves[index])
            found = own(leaves[index])[1:]
            rise, _, bend, _ = cases.slope(own, leaves[index], directions[index], 1e-4)
        np.testing.assert_allclose(found, [rise, rise, bend], 1e-4, 1e-4, err_msg=f"leaf {index}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "solver", "index"), [("chance", "smoothed", 3), ("recourse", "newton", 2)]
)
def test_only_the_profits_or_only_the_capacity(kind, solver, index):
    assert_differentiable(case(kind, "normal", solver), [index])


GRID = [
    ("chance", "normal", "newton"),
    ("recourse", "normal", "smoothed"),
    ("chance", "normal", "limits"),
    ("chance", "normal", "conic"),
    ("chance", "correlated", "newton"),
    ("recourse", "factors", "limits"),
    ("recourse", "observed", "newton"),
    ("recourse", "observed", "limits"),
    pytest.param("recourse", "gamma", "smoothed", marks=pytest.mark.net),  # minutes to compile
    ("recourse", "lognormal", "newton"),
]


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("kind", "weights", "solver"), GRID)
def test_each_field_alone(kind, weights, solver):
    inputs = case(kind, weights, solver)
    assert_differentiable(inputs, range(len(jax.tree.leaves(inputs))))


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@cases.both_kinds
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("method", ["stochastic", "solve"])
def test_where_the_selection_is_held_fixed(kind, weights, method):
    """Every field has a finite gradient, the same in both modes; for `solve`, the objective's."""
    problem = regular(kind, SIZE, 2, WEIGHTS[weights])
    solver = cases.sampling_solver(kind)(steps=30, samples=4)

    def run(problem):
        return jk.solve(problem) if method == "solve" else jk.relax(problem, solver, key=KEY)

    @jax.jit
    def modes(problem):
        found, direction = [], cases.direction_for(problem)
        for index, leaf in enumerate(jax.tree.leaves(problem)):
            moved = alone(problem, index, lambda at: run(at).value)
            second = jax.grad(slope_of(moved, jax.tree.leaves(direction)[index]))
            found.append(jax.eval_shape(second, leaf).shape == leaf.shape)
        _, forward = jax.jvp(lambda at: run(at).value, (problem,), (direction,))
        return forward, jax.grad(lambda at: run(at).value)(problem), found

    with strict():
        forward, gradient, seconds = modes(problem)
    direction = cases.direction_for(problem)
    assert cases.all_finite(gradient) and all(seconds)
    assert cases.inner(gradient, direction) == cases.approx(forward, rel=1e-9)
    if method == "solve":
        x = run(problem).x
        expected = cases.slope(lambda at: jk.evaluate(at, x).value, problem, direction)
        assert forward == cases.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["gamma", "lognormal"])
def test_a_skewed_relaxation_under_strict_promotion_in_float32(weights):
    with jax.enable_x64(False), strict():
        problem = regular("recourse", SIZE, 2, WEIGHTS[weights])
        slopes = jax.eval_shape(jax.grad(lambda p: jk.relax(p).value), problem)
    assert slopes.capacity.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["normal", "correlated", "observed", "lognormal"])
@pytest.mark.usefixtures("unoptimised")
def test_the_analysis_under_strict_promotion_in_float32(weights):
    with jax.enable_x64(False), strict():
        problem = cases.with_constraints(regular("recourse", SIZE, 2, WEIGHTS[weights]), *LIMITS)
        x = jnp.full(SIZE, 0.4)
        exact = jax.jit(jax.grad(lambda p: jk.evaluate(p, x).value))(problem)
        sampled = jax.jit(jax.grad(lambda p: jk.simulate(p, x, key=KEY, samples=20_000).value))(
            problem
        )
    assert exact.capacity.dtype == np.float32 and sampled.capacity == cases.approx(
        exact.capacity, rel=0.05
    )
