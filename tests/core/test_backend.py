"""The functions that stand in for JAX's own."""

import jax
import numpy as np
import pytest

from jaxknap.core.backend import xp


@pytest.mark.parametrize("first", [0, 2])
def test_every_member_of_a_batch_joins_its_own_four_columns(first):
    def joined(xp, a, b, c):
        part = (a - b)[first : first + 4]
        return xp.append(part, c) if first else xp.concatenate([part, c])

    a, b, c = (np.arange(32.0 * width).reshape(32, -1) ** k for k, width in enumerate((6, 6, 3)))
    c[0] = np.inf, -np.inf, np.nan
    found = jax.jit(jax.vmap(lambda *rows: joined(xp, *rows)))(a, b, c)
    np.testing.assert_array_equal(found, [joined(np, *rows) for rows in zip(a, b, c, strict=True)])
