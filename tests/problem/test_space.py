import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_array_equal

from barycenter_jax.problem.bounds import make_box
from barycenter_jax.problem.scales import as_scales, scales
from barycenter_jax.problem.space import Space


@dataclasses.dataclass(frozen=True)
class Plain:
    weight: np.ndarray
    bias: float
    name: str = "plain"


def shifted(x0):
    space, free = Space.of(x0)
    return space.unravel(space.ravel(free) + 0.5)


@pytest.mark.parametrize(
    "x0", [2, 2.0, [1, 2], (1.0, 2), np.arange(3), [[1, 2], [3, 4]]]
)
def test_numbers_become_one_float_array(x0):
    assert_array_equal(shifted(x0), np.add(x0, 0.5))


def test_leaves_keep_their_dtypes_and_others_stay():
    moved = shifted(
        {"a": jnp.ones(2, jnp.bfloat16), "b": 1, "n": jnp.arange(2), "s": "text"}
    )
    assert (
        moved["a"].dtype == jnp.bfloat16 and moved["b"] == 1.5 and moved["s"] == "text"
    )
    assert_array_equal(moved["n"], [0, 1])


def test_a_dataclass_that_jax_does_not_know():
    moved = shifted(Plain(np.zeros(2), 1.0))
    assert (type(moved), moved.bias, moved.name) == (Plain, 1.5, "plain")


def test_models_keep_their_settings():
    layers = eqx.nn.Sequential(
        [eqx.nn.Linear(2, 1, key=jax.random.key(0)), eqx.nn.Dropout(0.25)]
    )
    moved = shifted(layers)
    assert moved[1].p == 0.25
    assert_array_equal(moved[0].bias, layers[0].bias + 0.5)
    model = nnx.Sequential(
        nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.Dropout(0.25, rngs=nnx.Rngs(1))
    )
    assert Space.of(model)[0].dimension == 3
    assert_array_equal(shifted(model).layers[0].bias[...], [0.5])


def test_bounds_and_sigma_may_cover_subtrees():
    space, _ = Space.of({"a": np.zeros(2), "b": {"c": 0.0, "d": 0.0}})
    box = make_box(space, ({"a": [-1, -2], "b": None}, 6))
    assert_array_equal(box.lower, [-1, -2, -np.inf, -np.inf])
    assert_array_equal(scales(space, None, box), [1.75, 2, 1, 1])
    assert_array_equal(scales(space, as_scales({"a": 3, "b": 4}), box), [3, 3, 4, 4])


def test_bounds_round_inwards_for_narrow_leaves():
    space, _ = Space.of(jnp.zeros(1, jnp.bfloat16))
    box = make_box(space, (-0.1, 0.1))
    lower, upper = (float(space.unravel(x)[0]) for x in (box.lower, box.upper))
    assert -0.1 <= lower < -0.099 and 0.099 < upper <= 0.1
