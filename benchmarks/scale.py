"""Time and peak memory of the largest jobs, each in a process of its own."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxknap as jk

from .instances import arguments, generated
from .timing import in_new_process, peak_gigabytes, timed


def a_million_problems_of_100_items() -> bool:
    def make(index: Any) -> Any:
        u = jax.random.uniform(jax.random.fold_in(jax.random.key(0), index), (3, 100))
        mean = 1 + 99 * u[0]
        weights = jk.Normal(mean, mean * (0.05 + 0.25 * u[1]))
        return jk.ChanceConstrained(weights, 0.4 * mean.sum(), 0.95, rate=1 + 2 * u[2])

    return jk.map_chunks(jk.relax, make, count=1_000_000).ok.all()


def conic_layer_on_10000_items() -> bool:
    return jk.relax(generated("chance", 10_000), jk.ConicLayer()).ok


def five_factors_on_100000_items() -> bool:
    def weights(mean: np.ndarray, std: np.ndarray) -> Any:
        factors = std[:, None] * np.random.default_rng(1).normal(0.1, 0.3, (len(mean), 5))
        return jk.MultivariateNormal.from_factors(mean, std**2 / 2, factors)

    return jk.relax(generated("chance", 100_000, weights=weights)).ok


def writing_and_loading_a_million_rows() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "items.csv"
        with open(path, "w") as stream:
            stream.write("name;mean;std;profit\n")
            stream.writelines(
                f"item {i};{i % 97},5;0,{i % 89};{i % 83}\n" for i in range(1_000_000)
            )
        return jk.load(path, capacity=1e6, penalty=5).size == 1_000_000


def _log_of(readings: int) -> bool:
    """Of 125 hosts, 100 are items. Every reading has its own digits."""
    rng, hosts = np.random.default_rng(0), [f"host-{i:03}.example" for i in range(125)]
    times = np.datetime64("2025-01-01T00:00:00") + 60 * np.arange(readings // len(hosts))
    with tempfile.TemporaryDirectory() as folder:
        items, log = Path(folder) / "items.csv", Path(folder) / "log.csv"
        items.write_text("host,profit\n" + "".join(f"{host},1\n" for host in hosts[:100]))
        with open(log, "w") as stream:
            stream.write("When,Host,CPU\n")
            for time in map(str, times):
                pairs = zip(hosts, rng.uniform(0, 8, len(hosts)).tolist(), strict=True)
                stream.writelines(f"{time}Z,{host},{cpu:.6f}\n" for host, cpu in pairs)
        named = {"item": "Host", "weight": "CPU", "time": "When"}
        problem = jk.load(items, observations=log, log_columns=named, capacity=99, penalty=5)
        return problem.weights.samples.shape == (len(times), 100)


def writing_and_loading_a_log_of_a_million_readings() -> bool:
    return _log_of(1_000_000)


def writing_and_loading_a_log_of_ten_million_readings() -> bool:
    return _log_of(10_000_000)


JOBS = [
    a_million_problems_of_100_items,
    conic_layer_on_10000_items,
    five_factors_on_100000_items,
    writing_and_loading_a_million_rows,
    writing_and_loading_a_log_of_a_million_readings,
    writing_and_loading_a_log_of_ten_million_readings,
]

if __name__ == "__main__":
    if arguments().parts:
        job = JOBS[int(arguments().parts[0])]
        seconds, ok = timed(job)
        assert ok
        print(
            f"{job.__name__.replace('_', ' ')}: "
            f"{seconds:.1f} s with compilation, {peak_gigabytes():.2f} GB"
        )
    else:
        for index in range(len(JOBS)):
            in_new_process("-m", "benchmarks.scale", str(index))
