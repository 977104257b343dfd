"""Tests that need four devices. `test_meshes.py` runs them in a process that has those.

The expected results are those of the same function on one device, which other tests check.
"""

import contextlib
import functools
import itertools
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import sparse

import jaxknap as jk
from jaxknap.core.model import over_batch
from jaxknap.relaxation import Solver
from jaxknap.relaxation.conic import layer
from jaxknap.search import concrete
from jaxknap.search.paper import loops
from tests import cases
from tests.cases import KEY, regular
from tests.search.test_interface import Uniform

SIZE = 5
SCALES = np.array([0.8, 1.0, 1.3, 1.7])
"""Of the capacity, for each member."""
HOST_SOLVES = []


@pytest.fixture(autouse=True, scope="module")
def counted():
    """Compiled programs keep the functions that they call, so these stay for the whole module."""

    def counting(function, members=lambda *_: 1):
        return lambda *given: HOST_SOLVES.append(members(*given)) or function(*given)

    with pytest.MonkeyPatch.context() as patch:
        batch = counting(concrete.solve_batch, lambda _, shape, *rest: math.prod(shape))
        patch.setattr(concrete, "solve_batch", batch)
        patch.setattr(loops, "PaperScheme", counting(loops.PaperScheme))
        patch.setattr(layer, "solve_cone", counting(layer.solve_cone))
        yield


def outcome(function, *arguments):
    """The results in NumPy, and how many solves they took on the host."""
    HOST_SOLVES.clear()
    results = jax.block_until_ready(function(*arguments))
    return jax.tree.map(np.asarray, results), sum(HOST_SOLVES)


def assert_same(found, expected):
    assert found[1] == expected[1], "solves on the host"
    for one, other in zip(*map(jax.tree.leaves, (found[0], expected[0])), strict=True):
        assert np.isfinite(other).all()
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-7, strict=True)


def mesh_of(kind, shape=(4,)):
    return jax.make_mesh(shape, ("a", "b")[: len(shape)], (AxisType[kind],) * len(shape))


def put(value, mesh, *spec):
    return jax.device_put(value, NamedSharding(mesh, P(*spec)))


def scaled(problem, scale):
    return problem.replace(capacity=problem.capacity * scale)


def with_gradients(batch):
    """`batch(problem, scales)`, and its gradient in the numbers that members share and in their
    own. Each member has a weight of its own in the total, so that none can pass for another."""

    def run(problem, scales):
        values, pull_back = jax.vjp(batch, problem, scales)
        return values, pull_back(values * scales)

    return run


def batched(how, verb, mesh=None, axes=None):
    def each(problem, scale):
        return verb(scaled(problem, scale))

    if how == "leading":
        return each
    if how == "vmap":
        return jax.vmap(each, (None, 0))
    inner, manual = batched("vmap", verb), {"a"} if how == "partial" else set()
    specs = {"in_specs": (P(), P(axes)), "out_specs": P(axes)}
    return jax.shard_map(inner, mesh=mesh, axis_names=manual, **specs)


class Halving(Solver):
    """Quick to compile, and with a loop that starts from constants, as the real solvers have."""

    def check(self, problem):
        pass

    def run(self, problem, key):
        load = problem.weights.mean.sum()
        share = jax.lax.while_loop(lambda s: s * load > problem.capacity, lambda s: s / 2, 1.0)
        x, gains = jnp.full(problem.size, share), problem.expected_profit
        return jk.Solution(x, x @ gains * problem.capacity, gains.sum(), jnp.int32(1), {})


def loop_and_search(problem):
    return jk.relax(problem, Halving()).value + jk.solve(problem).value


@functools.cache
def on_one_device(verb, make):
    return outcome(jax.jit(with_gradients(batched("vmap", verb))), make(), SCALES)


def check(verb, make, kind, how, shape=(4,), axes="a", set_mesh=False, wrap=jax.jit):
    mesh, expected = mesh_of(kind, shape), on_one_device(verb, make)
    arguments = put(make(), mesh), put(SCALES, mesh, axes)
    with jax.set_mesh(mesh) if set_mesh else contextlib.nullcontext():
        found = outcome(wrap(with_gradients(batched(how, verb, mesh, axes))), *arguments)
    if how == "shard_map":  # each device solves what it is given
        copies = len(mesh.devices.flat) * arguments[1].addressable_data(0).size // len(SCALES)
        expected = (expected[0], copies * expected[1])
    assert_same(found, expected)


def recourse():
    return regular("recourse", SIZE)


def chance():
    return regular("chance", SIZE)


@pytest.mark.parametrize(
    ("kind", "how"), [("Explicit", "vmap"), ("Auto", "leading"), ("Explicit", "shard_map")]
)
def test_the_usual_layouts(kind, how):
    check(loop_and_search, chance, kind, how)
    assert on_one_device(loop_and_search, chance)[1] == len(SCALES)


SPLITS = {
    "line": ((4,), "a"),
    "replicated": ((4,), None),
    "rows": ((2, 2), "a"),
    "square": ((2, 2), ("a", "b")),
}


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["jit", "eager"])
@pytest.mark.parametrize("set_mesh", [False, True], ids=["unset", "set"])
@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("how", ["vmap", "leading", "shard_map"])
@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_every_layout(kind, how, split, set_mesh, wrap):
    check(loop_and_search, chance, kind, how, *SPLITS[split], set_mesh, wrap)


def test_a_branch_that_only_some_devices_take():
    def on_device(problem, scale):
        def solved():
            return scale * jk.solve(problem).value

        return jax.lax.cond(scale[0] > 1, solved, lambda: 0 * scale)

    mesh = mesh_of("Auto")
    run = jax.shard_map(on_device, mesh=mesh, in_specs=(P(), P("a")), out_specs=P("a"))
    expected = np.where(SCALES > 1, SCALES, 0) * jk.solve(chance()).value
    np.testing.assert_allclose(jax.jit(run)(chance(), SCALES), expected)


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_a_shard_map_over_one_axis_of_two(kind):
    check(loop_and_search, chance, kind, "partial", (2, 2), set_mesh=True)


def relaxed(solver=None, **options):
    def verb(problem):
        solution = jk.relax(problem, solver, **options)
        return solution.value + (solution.x**2).sum(axis=-1)

    return verb


def solved(**options):
    return lambda problem: jk.solve(problem, **options).value


def limited(amounts):
    return lambda: cases.with_constraints(chance(), jk.Limit(amounts, at_most=1.5))


def features():
    """A member's code never sees the mesh, so each kind of weights is tried on one problem."""
    for kind, name in zip(itertools.cycle(cases.KINDS[::-1]), cases.WEIGHTS):
        make = functools.partial(regular, kind, SIZE, weights=cases.WEIGHTS[name])
        sampling = kind == "chance" and name in ("observed", "gamma", "lognormal")
        verb = relaxed(jk.ArrowHurwicz(steps=20), key=KEY) if sampling else relaxed()
        yield f"relax-{kind}-{name}", verb, make
        yield f"solve-{kind}-{name}", solved(), make
    steps, x = jk.StochasticGradient(steps=20), np.array([1.0, 0, 0, 1, 0])
    yield "relax-constraints", relaxed(), limited(np.ones(SIZE))
    yield "relax-sparse", relaxed(), limited(sparse.csr_array(np.ones((1, SIZE))))
    yield "solve-constraints", solved(), limited(np.ones(SIZE))
    yield "stochastic-gradient", relaxed(steps, key=KEY), recourse
    yield "conic", relaxed(jk.ConicLayer()), chance
    yield "paper-newton", solved(relaxation=jk.Newton()), chance
    yield "paper-stochastic", solved(relaxation=steps, key=KEY), recourse
    yield "sampled", solved(key=KEY), lambda: regular("recourse", SIZE, weights=Uniform)
    yield "evaluate", lambda p: jk.evaluate(p, x).value, recourse
    yield "simulate", lambda p: jk.simulate(p, x, key=KEY, samples=99).value, recourse
    yield "regret", lambda p: jk.regret(p, np.eye(SIZE)[3]), chance
    yield "sensitivity", lambda p: jk.sensitivity(p).capacity, recourse
    for make in (recourse, chance):
        yield (
            f"spo-{make.__name__}",
            lambda p: jk.spo_plus_loss(p.replace(rate=4 - p.rate), p),
            make,
        )


LAYOUTS = [("leading", (2, 2)), ("shard_map",), ("vmap",)]


@pytest.mark.parametrize(
    ("verb", "make", "layout"),
    [
        pytest.param(*f[1:], layout, id=f[0])
        for f, layout in zip(features(), itertools.cycle(LAYOUTS))
    ],
)
def test_every_feature(verb, make, layout):
    check(verb, make, "Explicit", *layout)


@pytest.mark.parametrize("verb", [relaxed(), relaxed(jk.ConicLayer())], ids=["newton", "conic"])
def test_the_solvers_on_an_automatic_mesh(verb):
    check(verb, chance, "Auto", "vmap")


@pytest.mark.parametrize(
    ("kind", "set_mesh"), [("Explicit", False), ("Explicit", True), ("Auto", False)]
)
def test_concrete_batches(kind, set_mesh):
    def verbs(capacity, keys):
        weights, x = jk.Normal([10, 20, 30], [1, 4, 3]), [1, 0, 0]
        problem = jk.ChanceConstrained(weights, capacity, 0.9, rate=[6, 5, 4])
        guess = jk.ChanceConstrained(weights, capacity, 0.9, rate=[1, 5, 4])
        return (
            jk.relax(problem, Halving()),
            jk.solve(problem),
            jk.solve(problem, relaxation=jk.ArrowHurwicz(steps=3), key=keys).value,
            jk.evaluate(problem, x),
            jk.simulate(problem, x, key=keys, samples=9),
            jk.regret(problem, x),
            jk.spo_plus_loss(guess, problem),
        )

    mesh, arguments = mesh_of(kind), (jnp.array(40 * SCALES), jax.random.split(KEY, 4))
    expected, arguments = outcome(verbs, *arguments), put(arguments, mesh, "a")
    with jax.set_mesh(mesh) if set_mesh else contextlib.nullcontext():
        assert_same(outcome(verbs, *arguments), expected)


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
@pytest.mark.parametrize("members", [(), (3,), (0,)])
def test_batches_that_the_devices_cannot_share_out(kind, members):
    problem = scaled(chance(), np.resize(SCALES, members))
    run = jax.jit(loop_and_search)
    assert_same(outcome(run, put(problem, mesh_of(kind))), outcome(run, problem))


def test_devices_that_only_jit_names():
    run, split = batched("vmap", loop_and_search), NamedSharding(mesh_of("Auto"), P("a"))
    found = outcome(jax.jit(run, out_shardings=split), chance(), SCALES)
    assert_same(found, outcome(run, chance(), SCALES))


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_two_batch_axes_and_split_items(kind):
    mesh, problem = mesh_of(kind, (2, 2)), regular("chance", 6)
    rates = problem.rate * np.array([[[1.0]], [[2.0]]])

    def run(rate, scales):
        return loop_and_search(scaled(problem.replace(rate=rate), scales))

    expected = outcome(jax.jit(with_gradients(run)), rates, SCALES)
    for spec in (("b",), ("a",), (None, None, "b")):
        arguments = put(rates, mesh, *spec), put(SCALES, mesh, "a" if spec != ("a",) else None)
        assert_same(outcome(jax.jit(with_gradients(run)), *arguments), expected)


def test_results_stay_where_their_members_are():
    mesh = mesh_of("Explicit", (2, 2))
    problem = put(chance(), mesh).replace(capacity=put(100 * SCALES, mesh, "b"))
    for solution in (jk.relax(problem, Halving()), jax.jit(jk.solve)(problem)):
        assert solution.x.sharding.is_equivalent_to(NamedSharding(mesh, P("b")), 2)


@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_gradients_inside_and_forward_mode(how):
    def slopes(problem):
        def value(rate):
            return loop_and_search(problem.replace(rate=rate)) ** 2

        def curvature(rate):
            return jax.jvp(jax.grad(value), (rate,), (rate,))[1].sum()

        return curvature(problem.rate + 0 * problem.capacity)

    mesh = mesh_of("Explicit")
    arguments = put(chance(), mesh), put(SCALES, mesh, "a")
    found = outcome(jax.jit(batched(how, slopes, mesh, "a")), *arguments)
    assert_same(found, outcome(jax.jit(batched("vmap", slopes)), chance(), SCALES))


def test_a_jacobian_in_which_some_results_stand_still():
    def run(factor, problem):
        return jk.relax(scaled(problem, factor), Halving()), jk.solve(scaled(problem, factor))

    slopes = jax.jit(jax.jacfwd(lambda *given: [(each.x, each.value) for each in run(*given)]))
    found = outcome(slopes, 1.0, put(chance(), mesh_of("Explicit")))
    assert_same(found, outcome(slopes, 1.0, chance()))


def test_second_derivatives_through_complex_numbers():
    """Skewed weights have transforms, which the first derivative keeps for the second."""

    def total(capacity, problem):
        problem = problem.replace(capacity=capacity)
        return over_batch(lambda each: jnp.exp(1j * each.capacity).real, problem).sum()

    mesh, curvature = mesh_of("Explicit"), jax.grad(lambda *given: jax.grad(total)(*given).sum())
    found = jax.jit(curvature)(put(SCALES, mesh, "a"), put(chance(), mesh))
    np.testing.assert_allclose(found, -np.cos(SCALES))


def test_results_of_any_type_reach_the_devices_that_waited():
    def member(problem, key):
        return jax.random.fold_in(key, 1), problem.capacity > 0, problem.capacity.astype(int)

    @jax.jit
    def run(problem):
        key, *others = over_batch(member, problem, (KEY, 0), on_host=True)
        return jax.random.key_data(key), *others

    found = run(put(chance(), mesh_of("Explicit")))
    key, *others = member(chance(), KEY)
    last_copies = [leaf.addressable_shards[-1].data for leaf in found]
    assert_same((last_copies, 0), ([jax.random.key_data(key), *others], 0))


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_devices_agree_on_a_search_that_time_cut_short(kind):
    problem = regular("chance", 100, weights=cases.observed).replace(rate=np.ones(100))
    run = jax.jit(lambda problem: jk.solve(problem, gap=0, time_limit=0.2))
    found = run(put(problem, mesh_of(kind)))
    assert found.status == jk.Status.TIME_LIMIT
    for leaf in jax.tree.leaves(found):
        assert len({np.asarray(shard.data).tobytes() for shard in leaf.addressable_shards}) == 1


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_map_chunks_while_another_mesh_is_set(kind):
    def run():
        return jk.map_chunks(loop_and_search, scaled(chance(), SCALES))

    expected = outcome(run)
    with jax.set_mesh(mesh_of(kind, (2, 2))):
        assert_same(outcome(run), expected)


@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_the_bridge_that_accelerators_use(how, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    check(solved(gap=1e-7), chance, "Explicit", how, (2, 2))
