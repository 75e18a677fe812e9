"""Labelled data in different orders, options by name, and a sigma that rounding swallows."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import barycenter_jax as bj

ONCE = {"method": bj.adaptive(restarts=0)}
TABLE = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3) ** 2, list("abc"), list("uvw"))


def gap(x, a, b):
    return jnp.sum((x - (jnp.abs(a) - b)) ** 2)


def gaps(a, b, **options):
    return bj.minimize_many(gap, 1.0, x0_axes=None, args=(a, b), **ONCE, **options)


@pytest.mark.parametrize(
    "other, in_axes",
    [(TABLE[::-1], 0), (TABLE[list("wuv")], 0), (TABLE.T[list("cab")], (0, 1))],
)
def test_mapped_tables_are_matched_by_label(other, in_axes):
    assert_allclose(gaps(TABLE, other, in_axes=in_axes).fun, 0, atol=1e-5)


def test_shared_series_are_matched_and_so_are_budgets():
    row = TABLE.loc["a"]
    assert bj.minimize(gap, 1.0, args=(row, row[::-1]), **ONCE).fun < 1e-5
    budgets = pd.Series([3, 2, 1], list("cba"))
    assert gaps(TABLE, TABLE, in_axes=0, max_evals=budgets).nfev.tolist() == [1, 2, 3]


def test_unrelated_labels_go_by_position():
    assert_allclose(
        gaps(TABLE, TABLE.reset_index(drop=True), in_axes=0).fun, 0, atol=1e-5
    )


def test_xarray_in_another_order_is_refused_unless_in_axes_allows_for_it():
    image = xr.DataArray(TABLE.rename_axis(index="y", columns="x"))
    with pytest.raises(ValueError, match=r"args\[0\].*'y', 'x'.*args\[1\].*'x', 'y'"):
        gaps(image, image.T, in_axes=0, batch_dims=2)
    with pytest.raises(ValueError, match="labels of 'y' in different orders"):
        gaps(image, image[::-1], in_axes=0)
    assert_allclose(gaps(image, image.T, in_axes=(0, 1)).fun, 0, atol=1e-5)


def test_bounds_may_name_some_keys_but_no_unknown_one():
    def fun(p):
        return (
            (p["a"] + 1) ** 2 + (p["inner"]["b"] - 3) ** 2 + (p["inner"]["c"] - 3) ** 2
        )

    x0 = {"a": 1.0, "inner": {"b": 0.0, "c": 0.0}}
    x = bj.minimize(fun, x0, bounds=({"a": 0}, {"inner": {"c": 2}}), **ONCE).x
    assert_allclose([x["a"], x["inner"]["b"], x["inner"]["c"]], [0, 3, 2], atol=1e-2)
    with pytest.raises(ValueError, match="typo"):
        bj.minimize(fun, x0, bounds=({"typo": 0}, None))


@pytest.mark.parametrize(
    "start",
    [
        lambda sigma, w: bj.pseudo_gradient(sigma=sigma).init(w),
        lambda sigma, w: bj.pseudo_gradient(sigma=lambda _: sigma, rank=1).init(w),
        lambda sigma, w: bj.as_optax(bj.classic(sigma=sigma)).init(w),
        lambda sigma, w: bj.classic(sigma=sigma).init(0, w),
        lambda sigma, w: bj.minimize(
            jnp.sum, w, method=bj.adaptive(sigma=sigma), max_evals=2
        ),
    ],
)
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_sigma_that_16_bits_cannot_add_gets_a_warning(start, dtype):
    start(0.5, jnp.full(4, 30, dtype))
    with pytest.warns(UserWarning, match="sigma=0.005 is too small"):
        start(0.005, jnp.full(4, 30, dtype))
