"""Run every solver, search and reader once, and compare answers that must agree."""

import io

import cvxpy as cp
import jax
import numpy as np
import openpyxl
import optax
from matplotlib.figure import Figure

import jaxknap as jk


def close(one, other, tolerance=1e-6):
    np.testing.assert_allclose(one, other, rtol=tolerance)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(0)
    chance, recourse = jk.cohn_barnhart(probability=0.6), jk.cohn_barnhart(penalty=5)
    for relax in (jk.relax, jax.jit(jk.relax), lambda problem: jk.relax(problem, jk.ConicLayer())):
        close(relax(chance).value, 4696.42151)
    shares = jk.cvxpy_layer(chance, lambda x: [cp.sum(x) <= 15])(chance)
    close(chance.expected_profit @ shares, 4696.42151)
    close(jk.relax(chance, jk.ArrowHurwicz(), key=key).value, 4696.42151, 0.01)
    close(
        jk.relax(recourse, jk.StochasticGradient(optimizer=optax.adam(0.03)), key=key).value,
        4677.92,
        0.02,
    )
    close(jax.jit(jk.solve)(recourse).value, 4618.025328)
    close(jk.solve(chance, relaxation=jk.Newton()).value, 4595)
    jk.plot_sensitivity(jk.sensitivity(chance), Figure().subplots())

    mean, std = np.asarray(chance.weights.mean), np.asarray(chance.weights.std)
    rows = np.random.default_rng(0).normal(mean, std, (50, 15))
    factors = jk.MultivariateNormal.from_factors(mean, std**2, std[:, None] / 2)
    for weights in (chance.weights, factors, jk.Scenarios(rows), jk.Gamma(mean, std)):
        for constraints in ([], [jk.Limit(1, at_least=2, at_most=6)]):
            items = {"rate": chance.rate, "constraints": constraints}
            priced = jk.SimpleRecourse(weights, 2000, 5, **items)
            best = jk.solve(priced)
            assert best.ok and best.value <= jk.relax(priced).bound * (1 + 1e-9)
            assert jk.solve(jk.ChanceConstrained(weights, 2000, 0.9, **items)).ok

    for weights in (chance.weights, jk.Scenarios(rows)):
        jobs = jk.ChanceConstrained(weights, 900, 0.9, rate=chance.rate)
        assert jk.pack(jobs).ok and jk.pack(jobs, bins=2).ok and jk.balance(jobs, 2).ok

    for returns in (chance.weights, factors, jk.Scenarios(rows)):
        for measure in ("probability", "cvar"):
            careful = chance.replace(rate=None, profit=jk.RandomProfit(returns, **{measure: 0.9}))
            best = jk.solve(careful)
            assert best.ok and best.value <= jk.relax(careful).bound

    size = np.random.default_rng(0).uniform(1, 2, 6000)
    groups = [jk.Groups(np.arange(6000) // 5)]  # large enough for the sparse routes
    large = jk.ChanceConstrained(
        jk.Normal(size, size / 5), 1500, 0.9, profit=size[::-1], constraints=groups
    )
    close(jk.solve(large).value, jk.relax(large).value, 1e-3)

    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in (["mean", "std", "profit"], [1, 0.1, 7]):
        book.active.append(row)
    book.save(stream)
    for data in (stream.getvalue(), "name,mean,std,profit\nпалатка,1,0.1,7".encode("cp1251")):
        close(jk.solve(jk.load(io.BytesIO(data), capacity=2, probability=0.9)).value, 7)
    print("Every solver ran.")
