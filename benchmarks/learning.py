"""Training through decisions on real data.

Regret on later days, in %, as mean ± deviation of seeds.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxknap as jk

from .instances import cpu_usage, public_file, run_parts
from .timing import show
from .training import Splits, apply, epoch_of, new_model, summary, tuned

CAPACITIES, SAMPLES = (60, 120, 180), 8
NORMAL = optax.perturbations.Normal()


class Days(NamedTuple):
    features: Any
    problem: Any
    optimum: Any


def energy(capacity: int) -> Splits:
    """The first 552 days train, of which the last 100 validate. The other 237 test."""
    data = np.load(public_file("energy.npz"))
    features, profit = data["features"], data["profit"] / data["profit"][:552].std()
    features = (features - features[:552].mean(axis=(0, 1))) / features[:552].std(axis=(0, 1))
    pose = jax.vmap(
        lambda v: jk.ChanceConstrained(jk.Normal(data["weight"], 0), capacity, 1, profit=v)
    )
    days = Days(features, pose(profit), jk.solve(pose(profit), gap=0))
    spans = (slice(452), slice(452, 552), slice(552, None))
    return Splits(
        *(jax.tree.map(lambda a, span=span: jnp.asarray(a[span]), days) for span in spans)
    )


def predicted(model: Any, days: Days) -> Any:
    return days.problem.replace(profit=apply(model, days.features)[..., 0])


def least_squares(model: Any, days: Days, key: Any, _: float) -> Any:
    return jnp.mean((predicted(model, days).profit - days.problem.profit) ** 2)


def spo_plus(model: Any, days: Days, key: Any, _: float) -> Any:
    return jk.spo_plus_loss(predicted(model, days), days.problem, optimum=days.optimum).mean()


def fenchel_young(model: Any, days: Days, key: Any, sigma: float) -> Any:
    def one(problem: Any, target: Any, key: Any) -> Any:
        def best_value(profit: Any) -> Any:
            noise = sigma * jax.random.normal(key, (SAMPLES, len(profit)))
            return jk.solve(problem.replace(profit=profit + noise)).value.mean()

        return optax.losses.make_fenchel_young_loss(best_value)(problem.profit, target)

    keys = jax.random.split(key, len(days.features))
    return jax.vmap(one)(predicted(model, days), days.optimum.x, keys).mean()


def smoothed(model: Any, days: Days, key: Any, smoothing: float) -> Any:
    x = jk.relax(predicted(model, days), jk.Newton(smoothing)).x
    return -jnp.sum(days.problem.profit * x, axis=-1).mean()


@jax.jit
def profit_regret(model: Any, days: Days) -> Any:
    """The mean over days of the share of the optimum that is lost."""
    lost = jk.regret(days.problem, jk.solve(predicted(model, days)).x, optimum=days.optimum)
    return jnp.mean(lost / days.optimum.value)


def predicted_profits() -> Iterator[tuple]:
    methods = {
        "least squares": (least_squares, (0.0,)),
        "SPO+": (spo_plus, (0.0,)),
        "Fenchel-Young": (fenchel_young, (0.1, 0.5)),
        "smoothed relaxation": (smoothed, (0.2, 1.0)),
    }
    splits = [energy(capacity) for capacity in CAPACITIES]
    for model, width in (("linear", 0), ("network", 16)):
        for name, (loss, settings) in methods.items():
            epoch, start = (
                epoch_of(loss),
                lambda seed, width=width: new_model(jax.random.key(seed), 8, 1, width),
            )
            runs = (
                tuned(epoch, profit_regret, start, data, (0.003, 0.1), settings, 30)
                for data in splits
            )
            yield model, name, *(summary(regrets) for _, regrets in runs)


JOBS, AHEAD, PENALTY = 30, 12, 10.0


class Moments(NamedTuple):
    features: Any
    recent: Any
    """Each job's mean use over the last hour, by which predictions are scaled."""
    truth: Any
    """The problem with the use that came."""
    optimum: Any


def jobs() -> Splits:
    """Every half hour, 30 random jobs, to be chosen for an hour later. Days 2 to 6 train, 7 and 8
    validate, and 9 and 10 test. A job pays 1 to 2 for each unit of its recent use."""
    usage, rng = cpu_usage() + 0.1, np.random.default_rng(0)
    rows = []
    for now in np.repeat(np.arange(288, len(usage) - AHEAD, 6), 3):
        own = usage[:, rng.choice(usage.shape[1], JOBS, replace=False)]
        hour, day = own[now - 11 : now + 1], own[now - 287 : now + 1]
        recent = hour.mean(axis=0)
        levels = (
            own[now],
            hour.max(axis=0),
            day.mean(axis=0),
            own[now + AHEAD - 288],
            hour[:6].mean(axis=0),
        )
        spreads = (hour.std(axis=0), np.abs(np.diff(day, axis=0)).mean(axis=0), day.std(axis=0))
        features = np.log(np.stack([*levels, *spreads], axis=1) / recent[:, None] + 0.01)
        rows.append((now, features, recent, own[now + AHEAD], recent * rng.uniform(1, 2, JOBS)))
    now, features, recent, use, profit = map(np.array, zip(*rows, strict=True))
    spans = (now + AHEAD < 6 * 288, (now >= 6 * 288) & (now + AHEAD < 8 * 288), now >= 8 * 288)
    features = (features - features[spans[0]].mean(axis=(0, 1))) / features[spans[0]].std(
        axis=(0, 1)
    )
    truth = jk.SimpleRecourse(
        jk.Normal(use, 0 * use), 0.5 * recent.sum(axis=1), np.full(len(use), PENALTY), profit=profit
    )
    moments = Moments(features, recent, truth, jk.solve(truth))
    return Splits(
        *(jax.tree.map(lambda a, span=span: jnp.asarray(a[span]), moments) for span in spans)
    )


def posed(logs: Any, moments: Moments, certain: bool = False) -> Any:
    """From the logarithms of means and deviations, which stay valid however they are perturbed."""
    mean, std = (moments.recent * jnp.exp(logs[..., i] - 2 * i) for i in range(2))
    return moments.truth.replace(weights=jk.Normal(mean, 0 * std if certain else std))


def point_error(model: Any, moments: Moments, key: Any, _: float) -> Any:
    return jnp.mean(
        (posed(apply(model, moments.features), moments).weights.mean - moments.truth.weights.mean)
        ** 2
    )


def likelihood(model: Any, moments: Moments, key: Any, _: float) -> Any:
    weights = posed(apply(model, moments.features), moments).weights
    return -jax.scipy.stats.norm.logpdf(
        moments.truth.weights.mean, weights.mean, weights.std
    ).mean()


def through_relaxation(model: Any, moments: Moments, key: Any, smoothing: float) -> Any:
    x = jk.relax(posed(apply(model, moments.features), moments), jk.Newton(smoothing)).x
    return -jk.evaluate(moments.truth, x).value.mean()


def through_perturbation(model: Any, moments: Moments, key: Any, sigma: float) -> Any:
    def one(moment: Moments, key: Any) -> Any:
        def earned(logs: Any) -> Any:
            return jk.evaluate(moment.truth, jk.solve(posed(logs, moment), gap=1e-3).x).value

        smooth = optax.perturbations.make_perturbed_fun(earned, SAMPLES, sigma, NORMAL)
        return -smooth(key, apply(model, moment.features))

    return jax.vmap(one)(moments, jax.random.split(key, len(moments.recent))).mean()


@partial(jax.jit, static_argnums=2)
def weight_regret(model: Any, moments: Moments, certain: bool = False) -> Any:
    """Against the choice that knows the use to come."""
    x = jk.solve(posed(apply(model, moments.features), moments, certain), gap=1e-4).x
    return jk.regret(moments.truth, x, optimum=moments.optimum).sum() / moments.optimum.value.sum()


def predicted_weights() -> Iterator[tuple]:
    data = jobs()

    def fresh(seed: int) -> Any:
        return new_model(jax.random.key(seed), 8, 2, 16)

    _, regrets = tuned(
        epoch_of(point_error),
        partial(weight_regret, certain=True),
        fresh,
        data,
        (1e-4, 0.03),
        (0.0,),
        20,
    )
    yield "point forecast, certain knapsack", summary(regrets)
    fitted, regrets = tuned(
        epoch_of(likelihood), weight_regret, fresh, data, (1e-4, 0.03), (0.0,), 20
    )
    yield "likelihood, stochastic solve", summary(regrets)
    for name, loss, settings in (
        ("… then through the smoothed relaxation", through_relaxation, (2.0, 10.0)),
        ("… then by perturbation", through_perturbation, (0.03, 0.1)),
    ):
        _, regrets = tuned(
            epoch_of(loss), weight_regret, fitted.__getitem__, data, (1e-4, 0.01), settings, 20
        )
        yield name, summary(regrets)


if __name__ == "__main__":
    headings = ("model", "loss", *(f"capacity {capacity}" for capacity in CAPACITIES))
    run_parts(
        profits=lambda: show("Predicted profits", headings, predicted_profits()),
        weights=lambda: show("Predicted weights", ("method", "regret"), predicted_weights()),
    )
