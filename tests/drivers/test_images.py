"""`x0_axes` and `batch_dims`: data as people hold it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import barycenter_jax as bj

CUBE = np.random.default_rng(0).normal(
    np.arange(1, 13).reshape(3, 4, 1), 0.5, (3, 4, 9)
)
MEANS = CUBE.mean(-1)
IMAGE = {"x0_axes": None, "batch_dims": 2, "method": bj.adaptive(restarts=0)}


def squares(mean, row):
    return jnp.sum((row - mean) ** 2)


def fit_image(cube=CUBE, in_axes=0, **options):
    return bj.minimize_many(
        squares, 0.5, args=(cube,), in_axes=in_axes, **IMAGE | options
    )


def test_every_field_is_an_image():
    counts = np.arange(9, 21).reshape(3, 4)
    fits = fit_image(errors="squares", observations=counts)
    np.testing.assert_allclose(fits.x, MEANS, atol=1e-3)
    np.testing.assert_allclose(fits.std, CUBE.std(-1) / np.sqrt(counts - 1), rtol=0.05)
    assert fits.covariance.shape == (3, 4, 1, 1)
    assert fits.converged.shape == np.shape(fits.message) == fits.nfev.shape == (3, 4)
    assert fits.best().fun == fits.fun.min()
    np.testing.assert_array_equal(fits.to_frame().fun, np.ravel(fits.fun))
    assert "12, of which 12 succeeded" in str(fits)


@pytest.mark.long
def test_bounds_budgets_and_keys_are_each_pixels_own():
    budgets = np.arange(40, 52).reshape(3, 4)
    keys = jax.random.split(jax.random.key(1), (3, 4))
    own = {"method": bj.classic(sigma=3), "bounds": (-np.inf, MEANS - 0.2)}
    fits = fit_image(max_evals=budgets, key=keys, **own)
    one = bj.minimize(
        squares,
        0.5,
        args=(CUBE[2, 1],),
        max_evals=budgets[2, 1],
        key=keys[2, 1],
        **own | {"bounds": (-np.inf, MEANS[2, 1] - 0.2)},
    )
    np.testing.assert_array_equal(fits.nfev, budgets)
    np.testing.assert_allclose(fits.estimate[2, 1], one.estimate, rtol=1e-4)
    assert (fits.x <= MEANS - 0.2).all()


def test_the_pixels_may_follow_the_spectral_axis():
    fits = fit_image(np.moveaxis(CUBE, -1, 0), in_axes=1)
    np.testing.assert_allclose(fits.x, MEANS, atol=1e-3)


@pytest.mark.parametrize("jit", [False, True])
def test_a_start_may_be_partly_shared(jit):
    fits = bj.minimize_many(
        lambda p: p["a"] ** 2 + p["b"].sum(),
        {"a": 2.0, "b": np.arange(6.0).reshape(2, 3)},
        x0_axes={"a": None, "b": 1},
        method=bj.classic(),
        max_evals=1,
        jit=jit,
    )
    assert fits.x["a"].shape == (3,) and fits.x["b"].shape == (3, 2)
    np.testing.assert_allclose(fits.fun, [7, 9, 11])


@pytest.mark.parametrize(
    "hold",
    [lambda x: np.asarray(x, ">f4"), lambda x: np.asarray(x, object), xarray.DataArray],
    ids=["big-endian", "object", "xarray"],
)
def test_other_kinds_of_array_work_as_starts_bounds_and_data(hold):
    fits = bj.minimize_many(
        squares,
        hold(np.zeros((3, 4))),
        args=(hold(CUBE),),
        in_axes=0,
        bounds=(hold(np.full((3, 4), -1.0)), hold(np.full((3, 4), 6.0))),
        **IMAGE | {"x0_axes": 0},
    )
    np.testing.assert_allclose(fits.x, np.minimum(MEANS, 6), atol=1e-3)


@pytest.mark.parametrize("dtype", ["datetime64[s]", "U3"])
def test_dates_and_text_are_refused_by_name(dtype):
    with pytest.raises(TypeError, match=r"args.*(datetime64|U3)"):
        bj.minimize(squares, 0.0, args=(np.arange(5).astype(dtype),))


def test_an_image_without_batch_dims_gets_a_hint():
    with pytest.raises((TypeError, ValueError), match="batch_dims"):
        bj.minimize_many(squares, np.zeros((3, 4)), args=(CUBE,), in_axes=0)


def test_something_must_count_the_searches():
    with pytest.raises(ValueError, match="how many searches"):
        bj.minimize_many(jnp.square, 1.0, x0_axes=None)


def test_a_rebound_variable_is_read_again():
    def distance(x):
        return (x - centre) ** 2

    for centre in 1.0, 5.0, np.array(-2.0):
        assert bj.minimize(distance, 0.0, max_evals=100).x == pytest.approx(
            centre, 1e-3
        )
