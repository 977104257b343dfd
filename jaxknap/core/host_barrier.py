"""Lets the devices of one process leave the host's work together.

A device that is done early would go on to the next collective, ours or the user's, and wait there.
XLA aborts the process after a minute of that (JAX 0.10 to 0.12). So it waits in a host callback
instead. Each device draws a ticket, all exchange their tickets, and none leaves while one is out.

Between processes a collective may wait far longer, but not the first, which connects them. The
exchange of tickets is that first one.
"""

import secrets
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bridge import call_for_batch, idle_seconds, shaped

_PATIENCE = 10.0
"""A ticket is given up once the host has had no work for so many seconds, as after an error."""
_NUMBER = shaped((), np.int32)

_out: set[int] = set()
_changed = threading.Condition()


def _draw_ticket(*_: Any) -> int:
    """At random, so that those of other processes, which are never out here, differ."""
    ticket = 1 + secrets.randbelow(2**31 - 1)
    with _changed:
        _out.add(ticket)
    return ticket


def _wait_for_all(_: Any, own: np.ndarray, tickets: np.ndarray, *after: Any) -> int:
    others = tickets.tolist()
    with _changed:
        _out.discard(int(own))
        _changed.notify_all()
        while not _changed.wait_for(lambda: _out.isdisjoint(others), _PATIENCE):
            if idle_seconds() > _PATIENCE:
                _out.difference_update(others)
    return 1


def _samples(arrays: Sequence[Array]) -> list[Array]:
    """An entry of each. XLA orders a callback only by what it reads."""
    numbers = (each for each in arrays if not jnp.issubdtype(each.dtype, jax.dtypes.prng_key))
    return [jnp.real(each.ravel()[:1]) for each in numbers]


def in_step(
    work: Callable[[], list[Array]],
    then: Callable[[list[Array]], list[Array]],
    inputs: Sequence[Array],
    axes: tuple[str, ...],
) -> list[Array]:
    """Under `shard_map`, `then(work())`, where `then` starts once all along `axes` have worked.

    `work` reads `inputs`, and has no collective. `then` may have some, and keeps the shapes.
    """
    own = call_for_batch(_draw_ticket, _NUMBER, _samples(inputs))
    tickets = lax.all_gather(own, axes)

    def both() -> list[Array]:
        results = work()
        waited = call_for_batch(
            _wait_for_all, _NUMBER, own, tickets, _samples(results), is_work=False
        )
        return lax.cond(lax.psum(waited, axes) > 0, lambda: then(results), lambda: zeros_for(work))

    # Both conditions always hold, which XLA cannot know. They put the steps in order, and make them
    # one operation with a collective in it, beside which XLA runs no other collective.
    return lax.cond(tickets.min() > 0, both, lambda: zeros_for(work))


def zeros_for(work: Callable[[], list[Array]]) -> list[Array]:
    return [jnp.zeros(like.shape, like.dtype) for like in jax.eval_shape(work)]
