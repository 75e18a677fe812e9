"""An error bar is right, or it is not a number. The references are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import barycenter_jax as bj

ONCE = bj.adaptive(restarts=0)
X = np.linspace(1, 2, 40)


def fit_each(loss, guess, data, **options):
    return bj.minimize_many(
        loss,
        np.float32(guess),
        x0_axes=None,
        args=(np.float32(data),),
        in_axes=0,
        method=ONCE,
        **options,
    )


def least_squares(design, data):
    """The coefficients of each row of data, and their errors."""
    x, squares, *_ = np.linalg.lstsq(design, data.T)
    variances = np.diag(np.linalg.inv(design.T @ design))
    return x.T, np.sqrt(squares[:, None] / np.subtract(*design.shape) * variances)


def assert_mostly_numbers_and_all_right(std, right, rtol):
    std = np.asarray(std)
    finite = np.isfinite(std)
    assert finite.mean() >= 0.9 and not np.isinf(std).any()
    np.testing.assert_allclose(
        std[finite], np.broadcast_to(right, std.shape)[finite], rtol
    )


@pytest.mark.parametrize("side", [-1, 1])
def test_a_bound_beside_the_minimum_does_not_change_the_errors(side):
    data = np.random.default_rng(0).normal(4 - 2 * X, 0.2, (40, 40))
    minima, right = least_squares(np.stack([X**0, X], 1), data)
    near = minima + side * np.geomspace(0.03, 3, 40)[:, None] * right
    near[:, 0] = side * np.inf
    fits = fit_each(
        lambda p, y: jnp.sum((p[0] + p[1] * X - y) ** 2),
        [1, -2 - 3 * side],
        data,
        bounds=(near, np.inf) if side < 0 else (-np.inf, near),
        errors="squares",
        observations=40,
    )
    assert_mostly_numbers_and_all_right(fits.std, right, 0.1)


def count_fits(counts):
    shape = np.exp(-(((X - 1.5) / 0.2) ** 2))
    data = np.random.default_rng(1).poisson(counts * shape + counts / 5, (20, 40))

    def nll(p, n):
        mean = p[0] * shape + p[1]
        return jnp.sum(mean - n * jnp.log(mean))

    fits = fit_each(nll, [counts / 2, counts / 2], data, errors="nll")
    slopes = np.stack([shape, shape**0]) / np.sqrt(counts * shape + counts / 5)
    return fits, np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))


def test_a_faint_peak_has_errors_in_float32():
    fits, right = count_fits(300.0)
    assert_mostly_numbers_and_all_right(fits.std, right, 0.15)


def test_a_bright_peak_has_them_too():
    fits, right = count_fits(1e6)
    assert_mostly_numbers_and_all_right(fits.std, right, 0.02)


def test_a_breakpoint_has_the_errors_of_its_linearization():
    def broken(p, xp=jnp):
        return p[0] + p[1] * xp.maximum(X - p[2], 0)

    data = np.random.default_rng(2).normal(broken([1, 8, 1.43], np), 0.05, (40, 40))
    fits = fit_each(
        lambda p, y: jnp.sum((broken(p) - y) ** 2),
        [0, 5, 1.5],
        data,
        errors="squares",
        observations=40,
    )
    slopes = np.stack([X**0, np.maximum(X - 1.43, 0), -8 * (X > 1.43)])
    right = 0.05 * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    # The scatter of 37 residuals is known to 12%, so 40 data sets span three times that.
    assert_mostly_numbers_and_all_right(fits.std, right, 0.45)


def test_the_median_of_laplace_noise_has_an_error_of_one_over_root_n():
    data = np.random.default_rng(3).laplace(5, size=(30, 2000))
    fits = fit_each(lambda m, y: jnp.abs(y - m).sum(), 1, data, errors="nll")
    # Each loss has a curvature of its own, which scatters about that of its expectation.
    assert_mostly_numbers_and_all_right(fits.std, 2000**-0.5, 0.7)
    assert np.nanmedian(fits.std) == pytest.approx(2000**-0.5, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("count", [60, 150])
def test_a_line_through_few_absolute_deviations_has_the_errors_of_its_scatter(count):
    t = np.linspace(1, 4, count)
    data = 2 + t + np.random.default_rng(count).laplace(size=(400, count))
    fits = fit_each(
        lambda p, y: jnp.abs(p[0] + p[1] * t - y).sum(), [1, 1], data, errors="nll"
    )
    ratios = np.asarray(fits.std / fits.x.std(axis=0))
    assert np.isfinite(ratios).mean() > 0.9
    assert np.mean((ratios < 1 / 1.5) | (ratios > 1.5)) < 0.01


@pytest.mark.parametrize("count", [50, 200, 500])
@pytest.mark.long
def test_a_median_that_may_lie_anywhere_between_two_points_has_its_scatter(count):
    """The loss is flat there, and the few kinks around it can pass for a parabola."""
    data = np.random.default_rng(7).laplace(3, size=(1000, count))
    fits = fit_each(lambda m, y: jnp.abs(y - m).sum(), 1, data, errors="nll")
    ratios = np.asarray(fits.std / np.median(data, axis=1).std())
    assert np.isfinite(ratios).mean() > 0.95 and not np.isinf(ratios).any()
    assert np.mean((ratios < 1 / 1.5) | (ratios > 1.5)) <= 0.01


def test_a_parameter_that_is_free_to_one_side_is_undetermined():
    fit = bj.minimize(
        lambda p: 1 + (p[0] - 2) ** 2 + jnp.maximum(3 - p[1], 0),
        [1.0, 5.0],
        method=ONCE,
        errors="chi2",
    )
    np.testing.assert_allclose(fit.std, [1, np.inf], 0.05)


def test_a_nuisance_parameter_widens_the_error_of_a_signal():
    def deviance(p, n):
        mean = jnp.stack([p[0] + p[1], p[1]])
        return 2 * jnp.sum(mean - n + n * jnp.log(n / mean))

    data = np.random.default_rng(4).poisson([700, 500], (20, 2))
    fits = fit_each(deviance, [10, 100], data, bounds=(1, 1e4), errors="chi2")
    right = np.sqrt(np.stack([data.sum(1), data[:, 1]], 1))
    assert_mostly_numbers_and_all_right(fits.std, right, 0.1)


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_constant_data_ends_early_and_claims_nothing(level):
    """Most end in under half of their budget, though float64 has 60 digits of f to lose."""
    fits = bj.minimize_many(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * X) + p[2] - level) ** 2),
        np.random.default_rng(0).uniform(0.9, 1.1, (20, 3)),
        errors="squares",
        observations=40,
    )
    assert fits.fun.max() < 1e-9 and np.median(fits.nfev) < 1500
    assert not np.isfinite(fits.std).any()


def test_an_integer_array_beside_floats_is_refused_unless_it_is_said_to_be_held():
    def fun(p):
        return jnp.sum((p["height"] + p["floor"] - 9) ** 2) * 4

    guess = {"height": np.array([7]), "floor": np.array([1.0])}
    with pytest.raises(TypeError, match=r"astype.*integers=False"):
        bj.minimize(fun, guess)
    fit = bj.minimize(fun, guess, errors="chi2", integers=False)
    assert jax.tree.map(lambda x: round(float(x[0]), 2), (fit.x, fit.std)) == (
        {"height": 7, "floor": 2},
        {"height": 0, "floor": 0.5},
    )


@pytest.mark.parametrize("error", [1e-3, 1, 300])
def test_data_without_noise_have_errors_where_the_loss_is_exactly_0(error):
    fit = bj.minimize(lambda p: ((70 + p - 72) / error) ** 2, 1.0, errors="chi2")
    assert fit.fun == 0 and fit.std == pytest.approx(error, 0.05)
