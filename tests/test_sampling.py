import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from barycenter_jax import sampling

normal = jax.jit(sampling.normal, static_argnums=3)


@pytest.fixture(scope="module")
def draws():
    """(steps, rows, coordinates, searches), from keys as alike as can be."""
    stream = sampling.stream(sampling.key_data(np.arange(2**15)).T)
    return np.stack([normal(stream, step, np.arange(3), 5) for step in range(8)])


def test_twenty_rounds_are_jaxs_threefry():
    key, counter = np.uint32([7, 2**31 + 5]), np.uint32([3, 2**32 - 1])
    for engine in np, jnp:
        found = sampling.threefry(*engine.asarray([*key, *counter])[:, None], rounds=20)
        assert_array_equal(np.ravel(found), threefry_2x32(key, counter))


def test_split_is_jaxs_split():
    key = jax.random.key(3)
    found = sampling.split(sampling.key_data(key), np.arange(5)).T
    assert_array_equal(found, jax.random.key_data(jax.random.split(key, 5)))


def test_all_kinds_of_key_agree():
    for key in 9, np.int64(9), jnp.int32(9), jax.random.key(9), jax.random.PRNGKey(9):
        assert_array_equal(sampling.key_data(key), [0, 9])
    with pytest.raises(TypeError, match="key"):
        sampling.key_data(0.5)


def test_box_muller_is_accurate_out_to_the_edges():
    bits = np.uint32([0, 1, 2, 2**16, 2**30, 2**31 - 1, 2**31, 3 * 2**30, 2**32 - 1])
    uniform = (bits // 2 + 0.5) / 2**31
    assert_allclose(
        jax.jit(sampling.radius)(bits), np.sqrt(-2 * np.log(uniform)), atol=1e-4
    )
    assert np.abs(jax.jit(sampling.angle)(bits)).max() <= 1
    t = np.linspace(-1.5, 1, 100_001, dtype=np.float32)
    assert_allclose(
        jax.jit(sampling.cosine)(t), np.cos(np.pi * t.astype(float)), atol=5e-7
    )


@pytest.mark.long
def test_distribution_and_tails(draws):
    z = draws.ravel()
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert stats.kstest(1.02 * z, "norm").pvalue < 1e-3
    for level in 2, 3, 4, 4.5:
        expected = 2 * stats.norm.sf(level) * len(z)
        assert abs(np.sum(abs(z) > level) - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("power", [1, 2])
def test_steps_rows_coordinates_and_searches_are_independent(draws, power):
    neighbours = np.stack([draws[..., ::2], draws[..., 1::2]]).reshape(240, -1)
    correlations = np.corrcoef(neighbours**power)[np.triu_indices(240, 1)]
    assert abs(correlations).max() < 5.5 / np.sqrt(neighbours.shape[1])
