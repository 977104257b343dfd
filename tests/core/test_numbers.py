import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxknap.core import normal
from jaxknap.core.fusion import totals
from jaxknap.core.triangular import cholesky, is_definite, solver_for


def test_tails_do_not_round_to_zero():
    z = np.array([0.0, 3.0, 10.0, 30.0])
    expected, fit, over = normal.overload(jnp.asarray(2 * z), jnp.asarray(2.0))
    np.testing.assert_allclose(over, stats.norm.sf(z), rtol=1e-12)
    np.testing.assert_allclose(expected, 2 * (stats.norm.pdf(z) - z * stats.norm.sf(z)), rtol=1e-9)
    np.testing.assert_allclose(fit + over, 1)


@pytest.mark.parametrize("size", [1, 33, 10_001])
def test_totals_are_sums(size):
    a = np.random.default_rng(0).random(size)
    found = jax.jit(lambda a: totals(lambda a: [a, a * a], a))(a)
    np.testing.assert_allclose(found, [a.sum(), a @ a], rtol=1e-13)


@pytest.mark.slow
def test_cholesky_under_nested_vmap_and_differentiation():
    roots = np.random.default_rng(0).normal(size=(2, 3, 4, 6))
    matrices = roots @ roots.mT
    factor, inverse = jax.vmap(jax.vmap(cholesky))(matrices)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrices), atol=1e-12)
    np.testing.assert_allclose(
        inverse @ factor, np.broadcast_to(np.eye(4), factor.shape), atol=1e-12
    )
    ours = jax.jacrev(lambda root: cholesky(root @ root.T)[0])(roots[0, 0])
    np.testing.assert_allclose(
        ours, jax.jacrev(lambda r: jnp.linalg.cholesky(r @ r.T))(roots[0, 0]), atol=1e-10
    )
    assert jax.vmap(is_definite)(np.stack([matrices[0, 0], -matrices[0, 0]])).tolist() == [
        True,
        False,
    ]


def test_no_batched_lapack_call_reaches_the_cpu():
    solve = jax.jit(jax.vmap(lambda matrix: solver_for(matrix)(matrix)))
    matrices = jax.device_put(np.ones((64, 1, 1)) * np.eye(30), jax.devices("cpu")[0])
    text = solve.lower(matrices).compile().as_text()
    calls = [line for line in text.splitlines() if 'custom_call_target="lapack' in line]
    assert calls and not any("[64," in line for line in calls)
