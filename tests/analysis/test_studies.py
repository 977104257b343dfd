import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxknap as jk
from tests.cases import KEY, approx, both_kinds, correlated, enumerated, paper, regular, slope


@pytest.mark.slow
@both_kinds
def test_sensitivities_agree_with_finite_differences(kind):
    problem = paper(kind)
    result = jk.sensitivity(problem)
    for name, _, value in problem.walk():
        direction = np.random.default_rng(0).normal(size=np.shape(value))

        def bound(changed, name=name):
            if name in ("mean", "std"):
                return jk.relax(
                    problem.replace(weights=problem.weights.replace(**{name: changed}))
                ).bound
            return jk.relax(problem.replace(**{name: changed})).bound

        assert np.sum(result[name] * direction) == approx(slope(bound, value, direction), rel=1e-5)
    assert result.table()["item"] == list(problem.names) and result.capacity == result["capacity"]
    assert "capacity: 1.9" in repr(result) and "<table" in result._repr_html_()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_std_of_correlated_items_keeps_their_correlations():
    problem = regular("chance", 8, seed=2, weights=correlated)
    result = jk.sensitivity(problem)
    expected = (
        2 * (result.covariance * problem.weights.covariance).sum(axis=1) / problem.weights.std
    )
    np.testing.assert_allclose(result.std, expected, atol=1e-10)


@pytest.mark.slow
def test_a_sweep_equals_separate_solves(tmp_path):
    problem, factors, scales = paper("chance"), [0.5, 2.0], [0.0, 1.0, 9.0]
    result = jk.sweep(problem, safety_factor=factors, std_scale=scales, item="3", binary=True)
    for (i, j), bound in np.ndenumerate(result.bound):
        weights = jk.Normal(problem.weights.mean, problem.weights.std.at[2].multiply(scales[j]))
        one = jk.ChanceConstrained(weights, 2000, safety_factor=factors[i], rate=problem.rate)
        assert bound == approx(jk.relax(one).bound) and result.binary_value[i, j] == enumerated(one)
    result.to_csv(tmp_path / "grid.csv")
    table = np.genfromtxt(tmp_path / "grid.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["bound"], result.bound.ravel())
    mesh = jk.plot_sweep(result, Figure().subplots()).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), result.bound.T)


@pytest.mark.slow
def test_slopes_and_their_tangents():
    result = jk.sweep(paper("recourse"), penalty=np.linspace(4, 6, 201))
    np.testing.assert_allclose(
        result.slopes["penalty"][1:-1], np.gradient(result.bound, 0.01)[1:-1], rtol=1e-3
    )
    ax = Figure().subplots()
    assert jk.plot_sweep(result, ax, tangents=1) is ax
    x, y = ax.lines[1].get_data()
    assert (y[2] - y[0]) / (x[2] - x[0]) == approx(result.slopes["penalty"][100])


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "one or two of"),
        ({"penalty": [1]}, "given penalty"),
        ({"probability": [0.9, 2]}, "value 1 is 2"),
        ({"capacity": 5}, "list of values"),
    ],
)
def test_bad_grids_are_refused(grid, message):
    with pytest.raises(ValueError, match=message):
        jk.sweep(paper("chance"), **grid)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_matching_meets_the_probability_and_is_differentiable():
    chance = paper("chance")
    recourse = jk.cohn_barnhart(penalty=jk.matching_penalty(chance))
    assert jk.evaluate(recourse, jk.relax(recourse).x).fit_probability == approx(0.6)
    ends = chance.replace(capacity=np.array([1e5, 2000]), probability=np.array([0.6, 1]))
    assert jk.matching_penalty(ends).tolist() == [0, np.inf]
    assert jk.matching_probability(recourse) == approx(0.6)

    def penalty(probability):
        return jk.matching_penalty(chance.replace(probability=probability))

    assert jax.grad(penalty)(0.6) == approx(slope(penalty, np.float64(0.6), 1.0), rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_other_plots_show_their_numbers():
    problem = paper("recourse")
    result = jk.sensitivity(problem)
    bars = jk.plot_sensitivity(result, Figure().subplots(), top=3).patches
    assert [bar.get_width() for bar in bars] == sorted(result.std.tolist())[2::-1]

    runs = jk.relax(
        problem, jk.StochasticGradient(steps=20, history=True), key=jax.random.split(KEY, 5)
    )
    ax = jk.plot_convergence(runs, Figure().subplots())
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), np.median(runs.stats["history"]["value"], axis=0)
    )

    x = jk.solve(problem).x
    for weights in (problem.weights, jk.Gamma(problem.weights.mean, problem.weights.std)):
        ax = jk.plot_load(problem.replace(weights=weights), x, Figure().subplots(), key=KEY)
        assert ax.lines[-1].get_xdata()[0] == 2000 and "chance 96." in ax.lines[-1].get_label()


def test_a_refusal_names_what_is_in_the_way():
    chance = jk.ChanceConstrained(jk.Gamma([1, 2], [1, 1]), 3, 0.9, profit=1)
    with pytest.raises(ValueError, match="matching_penalty needs normal weights, not Gamma"):
        jk.matching_penalty(chance)
    recourse = jk.SimpleRecourse(jk.Discrete.from_histories([[1, 2], [3]]), 3, 5, profit=1)
    with pytest.raises(ValueError, match="matching_probability needs normal weights, not Discrete"):
        jk.matching_probability(recourse)
    limited = jk.ChanceConstrained(
        chance.weights, 3, 0.9, profit=1, constraints=[jk.Rules(take=[0])]
    )
    with pytest.raises(ValueError, match="sampling, which keeps no constraints"):
        jk.relax(limited)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["recourse", "chance"])
def test_slopes_at_the_low_end_of_a_range_are_those_of_the_one_side(kind, dtype):
    asked = {"penalty": 5} if kind == "recourse" else {"probability": 0.99}
    problem = jax.tree.map(lambda a: np.asarray(a, dtype), jk.cohn_barnhart(**asked))
    found = jk.sweep(problem, std_scale=[0, 0.02], reward_scale=[0, 1])
    assert found.slopes["std_scale"][0, 1] < -20
    np.testing.assert_allclose(*found.slopes["std_scale"][:, 1], rtol=2e-3)
    if kind == "chance":  # the bound is in proportion to the rewards
        np.testing.assert_allclose(found.slopes["reward_scale"][:, 0], found.bound[:, 1], 1e-4)


@pytest.mark.parametrize("kind", ["recourse", "chance"])
def test_the_sensitivity_to_a_first_deviation_where_all_weights_are_certain(kind):
    from tests.cases import pose

    def posed(std):
        return pose(kind, jk.Normal([10, 20, 30, 5], std), 40, rate=[6, 5, 4, 1])

    start = jk.relax(posed(0)).value
    expected = [(jk.relax(posed(1e-5 * unit)).value - start) / 1e-5 for unit in np.eye(4)]
    assert expected[0] < -1
    np.testing.assert_allclose(jk.sensitivity(posed(0)).std, expected, 1e-4, 1e-6)


@pytest.mark.parametrize("script", ["中文名称", "にほんごのなまえ", "\U00013000\U00013001"])
def test_names_in_any_script_give_at_most_one_warning(script, caplog):
    """Matplotlib's own, one for each glyph, would be errors here."""
    import io

    from matplotlib.figure import Figure

    names = [script, script[::-1], "tent"]
    problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], 1), 52, 0.9, rate=[6, 5, 4], names=names)
    ax = jk.plot_flips(jk.explain(problem), Figure().subplots())
    ax.figure.savefig(io.BytesIO(), format="png")
    labels = {label.get_text() for label in ax.get_yticklabels()}
    assert (labels, len(caplog.records)) in (({*names}, 0), ({"#0", "#1", "tent"}, 1))


@pytest.mark.slow
def test_a_slope_at_a_low_end_is_not_that_beyond_a_kink_nearby():
    weights = jk.Normal([1e6, 1e6, 1e6, 10], [1, 2, 3, 0])
    problem = jk.ChanceConstrained(weights, 20, 0.95, rate=[1, 1, 1, 9])
    np.testing.assert_allclose(jk.sweep(problem, capacity=[0, 1]).slopes["capacity"], 9)
    for capacity in (20.00015, 20.0005):
        problem = jk.ChanceConstrained(
            jk.Normal([10] * 3, [1, 2, 3]), capacity, 0.95, rate=[3, 2, 1]
        )
        slopes = jk.sweep(problem, std_scale=[0, 1]).slopes["std_scale"]
        np.testing.assert_allclose(slopes[0], -1.6448536 * 5**0.5, 1e-3)
