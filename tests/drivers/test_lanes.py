"""What the compiled engine does to suit XLA changes no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax.base import kernels, lanes
from barycenter_jax.base.closures import Closure

TIMES = np.linspace(0.1, 2, 7, dtype="float32")
PROGRAMS = {
    "numbers with arrays": lambda p, y: p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y,
    "a grid": lambda p, y: (p[:, None] * y[None] + TIMES).T.ravel(),
    "parts": lambda p, y: jnp.concatenate([p, TIMES, jnp.where(y > p[0], y, 0)]),
    "a product": lambda p, y: np.vander(TIMES, 3) @ jnp.clip(p, 0.2, 0.8) - y.sum(),
    "a loop": lambda p, y: jax.lax.scan(lambda c, v: (c * p + v, c[0]), p, y)[1],
    "a custom rule": lambda p, y: jax.nn.relu(y - p[0]) ** p[1].astype(int),
    "complex": lambda p, y: jnp.abs(1 / (p[0] + 1j * y * p[1])),
    "nothing at all": lambda p, y: (p[:0], 1.5),
    "nothing searched": lambda p, y: (jnp.sin(y), jnp.ones(2)),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("data_lanes", [1, 7])
def test_a_program_in_lanes_gives_what_each_lane_gives_alone(name, data_lanes):
    """There are as many lanes as times, so a wrong axis would raise no error."""
    random, function = np.random.default_rng(0), PROGRAMS[name]
    p, y = random.random((3, 7), "float32"), random.random((7, data_lanes), "float32")
    program = lanes.add_lane(Closure.of(function, p[:, 0], y[:, 0]))
    found = jax.jit(Closure.in_lanes)(program, p, y)
    for lane in range(7):
        alone = function(jnp.array(p[:, lane]), jnp.array(y[:, lane % data_lanes]))
        for a, b in zip(*map(jax.tree.leaves, (found, alone)), strict=True):
            assert_allclose(a[..., lane], b, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("length", [1, 6, 40, 1025])
def test_long_sums_agree_with_numpy(length):
    rows = np.random.default_rng(0).random((3, length, 16), "float32")
    gram = np.einsum("iml,jml->ijl", *[rows.astype(float)] * 2)
    assert_allclose(jax.jit(lanes.gram)(rows), gram, rtol=1e-5)
    assert_allclose(jax.jit(lanes.sum_of_squares)(rows), gram.diagonal().T, rtol=1e-5)


def test_fused_leaves_keep_their_bits():
    odd = np.array([np.nan, -0.0, np.inf, 1e-30], "float32")
    tree = (
        odd,
        odd[None, ::-1],
        odd > 0,
        np.int32([0, -1, 2**31 - 1, 7]),
        np.float16(odd),
    )
    for found, given in zip(jax.jit(kernels.fused)(tree), tree, strict=True):
        assert found.shape == given.shape
        assert np.asarray(found).tobytes() == given.tobytes()


@pytest.mark.long
def test_a_search_runs_whichever_vmap_maps_it():
    """Under `vmap` the single search is only an outline, which must never be the answer."""

    def least(centre, unused):
        method = bj.adaptive(restarts=0)
        return bj.minimize(
            lambda x, c, _: x - c,
            0.0,
            args=(centre, unused),
            residuals=True,
            method=method,
        ).x

    values = jnp.array([1.0, 2.0])
    assert_allclose(jax.vmap(least, (None, 0))(3.0, values), 3, rtol=1e-5)
    nested = jax.vmap(jax.vmap(least, (None, 0)), (0, None))
    assert_array_equal(nested(values, values).round(3), [[1, 1], [2, 2]])
    assert_allclose(jax.vmap(jax.jit(least))(values, values), values, rtol=1e-5)
