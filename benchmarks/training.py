"""The training loop that the learning benchmarks share, so that every method gets the same care."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

SEEDS, BATCH = 5, 32


class Splits(NamedTuple):
    """Pytrees with a row for each example, in the order of time."""

    training: Any
    validation: Any
    test: Any


def new_model(key: Any, inputs: int, outputs: int, width: int) -> dict:
    """A linear model, and beside it one hidden layer of this width, which may be 0."""
    first, second = jax.random.split(key)
    return {
        "linear": 0.01 * jax.random.normal(second, (inputs, outputs)),
        "bias": jnp.zeros(outputs),
        "hidden": jax.random.normal(first, (inputs + 1, width)) / inputs**0.5,
        "output": jnp.zeros((width, outputs)),
    }


def apply(model: dict, features: Any) -> Any:
    hidden = jax.nn.relu(features @ model["hidden"][1:] + model["hidden"][0])
    return features @ model["linear"] + model["bias"] + hidden @ model["output"]


def epoch_of(loss: Callable, batch: int = BATCH) -> Callable:
    """One pass of Adam over shuffled batches.

    `loss` takes the model, a batch, a key and a setting.
    """

    @jax.jit
    def epoch(model: Any, state: Any, data: Any, key: Any, rate: float, setting: float) -> tuple:
        def step(carry: tuple, drawn: tuple) -> tuple:
            (model, state), (rows, key) = carry, drawn
            gradient = jax.grad(loss)(model, jax.tree.map(lambda a: a[rows], data), key, setting)
            update, state = optax.adam(rate).update(gradient, state)
            return (optax.apply_updates(model, update), state), None

        count = len(jax.tree.leaves(data)[0])
        rows = jax.random.permutation(key, count)[: count // batch * batch].reshape(-1, batch)
        return jax.lax.scan(step, (model, state), (rows, jax.random.split(key, len(rows))))[0]

    return epoch


def tuned(
    epoch: Callable,
    regret: Callable,
    start: Callable[[int], Any],
    data: Splits,
    rates: tuple[float, ...],
    settings: tuple[float, ...],
    epochs: int,
) -> tuple[list[Any], np.ndarray]:
    """For each seed, the model and its test regret. Validation picks the epoch and the settings.

    Every method tries six settings on the first seed: a method with no setting of its own tries six
    step sizes.
    """

    def train(seed: int, rate: float, setting: float) -> tuple[float, Any]:
        model = start(seed)
        state, best = optax.adam(rate).init(model), (float(regret(model, data.validation)), model)
        for key in jax.random.split(jax.random.key(seed), epochs):
            model, state = epoch(model, state, data.training, key, rate, setting)
            best = min(
                best, (float(regret(model, data.validation)), model), key=lambda pair: pair[0]
            )
        return best

    grid = list(itertools.product(np.geomspace(*rates, 6 // len(settings)), settings))
    chosen = min(grid, key=lambda pair: train(0, *pair)[0])
    models = [train(seed, *chosen)[1] for seed in range(SEEDS)]
    return models, np.array([regret(model, data.test) for model in models])


def summary(regrets: np.ndarray) -> str:
    return f"{100 * regrets.mean():.2f} ± {100 * regrets.std(ddof=1):.2f}"
