"""The default search under `jit` and `vmap`, to answers that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import barycenter_jax as bj

TIMES = np.linspace(0, 2, 12, dtype="float32")


def misfit(p, signal):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) - signal) ** 2)


@pytest.mark.slow
def test_under_jit_it_restarts_into_the_deeper_well():
    def wells(x, tilt):
        return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + (x[1] - 3) ** 2

    search = jax.jit(
        lambda x0, tilt: bj.minimize(wells, x0, args=(tilt,), bounds=(-4, 4))
    )
    found = search(np.float32([1, 0]), 0.3)
    assert found.converged
    assert_allclose(found.x, [np.roots([4, 0, -4, 0.3]).min(), 3], atol=2e-3)


@pytest.mark.long
def test_under_vmap_it_fits_each_data_set():
    truths = np.random.default_rng(0).uniform([100, 0.5], [900, 3], (150, 2))
    signals = np.float32(truths[:, :1] * np.exp(-truths[:, 1:] * TIMES))
    fits = jax.vmap(lambda y: bj.minimize(misfit, [300.0, 1.0], args=(y,)))(signals)
    assert fits.converged.all()
    assert_allclose(fits.x, truths, 1e-4)
