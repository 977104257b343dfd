"""A program for the tests: solve a batch on all devices, and save the bounds.

Usage: python sharded.py OUTPUT DEVICES [PORT PROCESS]
"""

import sys

import jax
import numpy as np

import jaxknap as jk

COUNT = 37


def make(index):
    u = jax.random.uniform(jax.random.fold_in(jax.random.key(0), index), (3, 6))
    return jk.SimpleRecourse(jk.Normal(1 + u[0], 0.3 * u[1]), 4, 10, rate=1 + u[2])


def bounds():
    return jk.map_chunks(lambda problem: jk.relax(problem).bound, make, count=COUNT, chunk_size=10)


if __name__ == "__main__":
    output, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    np.savez(output, bounds=bounds(), devices=jax.device_count())
