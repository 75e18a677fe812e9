"""Fits from residuals, against closed forms and SciPy's solver in float64."""

from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy.optimize import least_squares, linprog

import barycenter_jax as bj

ONCE = bj.adaptive(restarts=0)
SECONDS = np.linspace(0, 1e-6, 40)
GUESS = [2000.0, 1e-7, 0.0]
ENGINES = [False, pytest.param(True, marks=pytest.mark.slow)]


def decay(p, signal, xp=jnp):
    return p[0] * xp.exp(-SECONDS / p[1]) + p[2] - signal


def on_numpy(p, signal):
    return decay(p, signal, np)


def data(residuals, truth, noise, count, seed=0):
    clean = residuals(np.array(truth, float), 0, np)
    noisy = np.random.default_rng(seed).normal(clean, noise, (count, len(clean)))
    return np.float32(noisy).astype(float)


SIGNALS = data(decay, [3000, 2.5e-7, 400], 20, 40)


def many(residuals, guess, signals, dtype=float, **options):
    options = {"method": ONCE, "errors": "squares", "jit": False} | options
    return bj.minimize_many(
        residuals,
        np.array(guess, dtype),
        x0_axes=None,
        args=(signals,),
        in_axes=0,
        residuals=True,
        **options,
    )


def black_box(residuals=on_numpy, guess=GUESS, **options):
    options = {"method": ONCE, "errors": "squares", "args": (SIGNALS[0],)} | options
    return bj.minimize_blackbox(residuals, guess, residuals=True, **options)


def exact(residuals, x, signal):
    """The minimum near x, and its Gauss-Newton covariance."""
    x = np.asarray(x, float)
    found = least_squares(
        lambda u: residuals(u * x, signal, np), x / x, "cs", ftol=1e-14, xtol=1e-14
    )
    root = np.linalg.pinv(found.jac) * x[:, None]
    return found.x * x, root @ root.T * 2 * found.cost / (len(signal) - len(x))


def assert_right(residuals, x, covariance, signal, tolerance=0.03):
    best, expected = exact(residuals, x, signal)
    std = np.sqrt(np.diag(expected))
    assert_array_less(np.abs(x - best), 0.2 * std)
    assert_array_less(np.abs(covariance - expected), tolerance * np.outer(std, std))


@pytest.mark.parametrize("jit", ENGINES)
def test_a_batch_has_the_gauss_newton_errors_in_few_evaluations(jit):
    fits = many(decay, GUESS, SIGNALS, history=True, max_evals=200, jit=jit)
    assert fits.converged.all() and np.median(fits.nfev) < 20 * 3
    assert_array_equal(np.isfinite(fits.history.values).sum(axis=1), fits.nfev)
    for x, fun, covariance, signal in zip(
        fits.x, fits.fun, fits.covariance, SIGNALS, strict=True
    ):
        assert_right(decay, x, covariance, signal)
        assert_allclose(fun, np.sum(on_numpy(np.float64(x), signal) ** 2), 1e-4)


@pytest.mark.parametrize("jit", ENGINES)
def test_errors_outlast_the_restarts(jit):
    fits = many(decay, GUESS, SIGNALS, method=None, jit=jit)
    assert fits.converged.all() and (fits.status == bj.Status.CONVERGED).all()
    assert_allclose(fits.std, many(decay, GUESS, SIGNALS).std, 0.02)


@pytest.mark.long
def test_a_restart_finds_the_lower_minimum():
    def wave(p, signal, xp=jnp):
        return p[0] * xp.sin(p[1] * 1e6 * SECONDS) - signal

    signals, options = data(wave, [2, 21], 0.1, 8), {"bounds": ([0, 1], [5, 40])}
    assert many(wave, [1, 8], signals, **options).fun.min() > 10
    assert many(wave, [1, 8], signals, method=None, **options).fun.max() < 1


@pytest.mark.slow
def test_jit_vmap_meshes_and_images(cpus):
    def fit(signal, **options):
        options |= {"args": (signal,), "method": ONCE, "errors": "squares"}
        return bj.minimize(decay, GUESS, residuals=True, **options).std

    expected, mesh = many(decay, GUESS, SIGNALS).std, Mesh(cpus[:2], "devices")
    assert_allclose(jax.jit(jax.vmap(fit))(SIGNALS), expected, 0.02)
    assert_allclose(fit(SIGNALS[0], mesh=mesh), expected[0], 0.02)
    image = SIGNALS.reshape(5, 8, -1)
    maps = many(decay, GUESS, image, batch_dims=2, mesh=mesh, jit=None)
    assert_allclose(maps.std, expected.reshape(5, 8, 3), 0.02)


def test_five_overlapping_peaks_get_errors_in_float32():
    shift = np.linspace(1000, 1260, 260)[:, None]

    def peaks(p, signal, xp=jnp):
        return (p[::3] * xp.exp(-(((shift - p[1::3]) / p[2::3]) ** 2))).sum(1) - signal

    truth = np.array([5, 1060, 22, 3, 1095, 20, 4, 1128, 22, 2, 1160, 19, 3, 1195, 24])
    signals = data(peaks, truth, 0.01, 20)
    fits = many(peaks, truth + np.tile([0.7, 4, -3], 5), signals, np.float32)
    has_errors = np.isfinite(fits.std).all(axis=1)
    assert fits.std.dtype == np.float32 and has_errors.mean() >= 0.9
    for k in np.flatnonzero(has_errors):
        assert_right(peaks, fits.x[k], fits.covariance[k], signals[k], 0.2)


@pytest.mark.parametrize("jit", ENGINES)
def test_a_bound_holds_its_parameter_and_the_others_errors(jit):
    def held(p, signal, xp=jnp):
        return decay([p[0], p[1], 350], signal, xp)

    lower = np.array([[0, 0, -np.inf], [0, 0, 350]])
    fits = many(
        decay,
        [2000, 1e-7, 350],
        SIGNALS[[0, 0]],
        bounds=(lower, [np.inf, np.inf, 350]),
        history=True,
        max_evals=200,
        jit=jit,
    )
    assert np.nanmax(fits.history.points[..., 2]) == 350 and fits.converged.all()
    assert_array_equal(fits.std[:, 2], [np.nan, 0])
    for x, covariance in zip(fits.x, fits.covariance, strict=True):
        assert_right(held, x[:2], covariance[:2, :2], SIGNALS[0])


def test_the_printed_result_says_when_a_bound_holds_the_errors():
    assert "hold x[2] fixed" in str(black_box(bounds=(None, [np.inf, np.inf, 350])))
    assert "hold" not in str(black_box())


def test_bounded_linear_fits_agree_with_an_active_set_solver():
    from scipy.optimize import lsq_linear

    random = np.random.default_rng(0)
    design = random.normal(size=(30, 6)) + 2 * random.normal(size=(30, 1))
    signals = random.normal(size=(50, 6)) @ design.T + random.normal(size=(50, 30))
    fits = many(lambda p, y: design @ p - y, np.zeros(6), signals, bounds=(0, 0.8))
    least = [2 * lsq_linear(design, y, (0, 0.8), "bvls").cost for y in signals]
    assert fits.converged.all()
    assert_allclose(fits.fun, least, 1e-4)


@pytest.mark.parametrize("join", [jnp.add, jnp.multiply])
def test_parameters_that_the_data_do_not_determine_get_inf(join):
    def redundant(p, signal):
        return decay([join(p[0], p[3]), p[1], p[2]], signal)

    fits = many(redundant, [*GUESS, 2.0, 7.0], SIGNALS)
    assert fits.converged.all() and np.isinf(fits.std[:, [0, 3, 4]]).all()
    assert_allclose(fits.std[:, 1:3], many(decay, GUESS, SIGNALS).std[:, 1:], 0.05)


@pytest.mark.parametrize("guess", [[1, 1, 1], [0, 1e-7, 0], [1e-9, 3e-7, 1e-12]])
@pytest.mark.long
def test_poor_guesses_are_claimed_only_where_no_solver_gains(guess):
    fits = many(decay, guess, SIGNALS, method=None)
    is_fitted = fits.fun < 1.001 * many(decay, GUESS, SIGNALS).fun
    # The budget may end between finding the minimum and testing it.
    is_cut = fits.status == bj.Status.MAX_EVALS
    assert is_fitted.mean() >= 0.8 and (fits.converged | is_cut)[is_fitted].all()
    assert fits.converged[is_fitted].mean() >= 0.8
    for k in np.flatnonzero(fits.converged & ~is_fitted):
        peer = least_squares(on_numpy, fits.x[k], x_scale="jac", args=(SIGNALS[k],))
        assert 2 * peer.cost > 0.999 * fits.fun[k]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_is_left(sign):
    fit = bj.minimize(
        lambda p: jnp.array([p[0] * p[1] - sign, 0.5]),
        [0.0, 0.0],
        method=ONCE,
        residuals=True,
    )
    assert fit.fun == pytest.approx(0.25, 1e-3)


def test_roots_of_absolute_deviations_give_no_false_claim():
    random = np.random.default_rng(0)
    design, signals = random.normal(size=(40, 20)), random.laplace(size=(60, 40))
    fits = many(
        lambda p, y: jnp.abs(design @ p - y) ** 0.5, np.ones(20), signals, np.float32
    )
    least = [
        -linprog(y, A_eq=design.T, b_eq=[0] * 20, bounds=(-1, 1)).fun for y in signals
    ]
    gaps = fits.fun / np.array(least) - 1
    # Many stop short of the minimum, so there are false claims to be made.
    assert np.median(gaps) < 0.01 and np.sum(gaps > 1e-3) >= 5
    assert not fits.converged[gaps > 1e-3].any()


@pytest.mark.parametrize("unit", [1e-14, 1e12])
def test_the_residuals_unit_does_not_matter(unit):
    fits = many(lambda p, signal: unit * decay(p, signal), GUESS, SIGNALS)
    assert_allclose(fits.std, many(decay, GUESS, SIGNALS).std, 0.02)


def test_an_exact_fit_converges():
    fits = many(decay, GUESS, data(decay, [3000, 2.5e-7, 400], 0, 1))
    root = black_box(lambda x: x**2 - [2, 3], [1.0, 1.0], args=())
    assert fits.converged and root.converged and np.isnan(root.std).all()
    assert_allclose(fits.x[0], [3000, 2.5e-7, 400], 1e-5)
    assert_allclose(root.x**2, [2, 3], 1e-13)


def test_a_pytree_of_complex_residuals_counts_each_part():
    readings = np.array([1 + 2j, 2 + 1j, 4 + 3j])
    numbers = np.array([1, 2, 2, 1, 4, 3, 5])

    def residuals(x):
        return {"complex": x * (1 + 1j) - readings, "real": [x - 5]}

    for driver in bj.minimize, bj.minimize_blackbox:
        fit = driver(residuals, 1.0, residuals=True, errors="squares")
        assert_allclose(
            [fit.x, fit.std], [numbers.mean(), numbers.std(ddof=1) / 7**0.5], 2e-3
        )


def test_observations_override_the_count_and_chi2_needs_none():
    def padded(p, signal):
        return jnp.append(decay(p, signal), jnp.zeros(60))

    plain = many(decay, GUESS, SIGNALS)
    assert_allclose(many(padded, GUESS, SIGNALS, observations=40).std, plain.std, 0.01)
    chi2 = many(decay, GUESS, SIGNALS, errors="chi2")
    assert_allclose(chi2.std * np.sqrt(chi2.fun / 37)[:, None], plain.std, 0.01)


def test_a_nan_among_the_residuals_is_a_failed_evaluation():
    signals = np.where(np.arange(80).reshape(2, 40) == 7, np.nan, SIGNALS[:2])
    fits = many(decay, GUESS, signals)
    assert fits.status[0] == bj.Status.NO_FINITE_VALUE and np.isnan(fits.std[0]).all()
    assert_right(decay, fits.x[1], fits.covariance[1], signals[1])
    edge = bj.minimize(lambda x: jnp.sqrt(1 - x) - 2, 1.0, residuals=True, method=ONCE)
    assert edge.x == pytest.approx(-3, 1e-4)


def test_with_integers_the_sum_of_squares_is_searched():
    fits = many(decay, GUESS, SIGNALS[:3], integers=np.array([True, False, True]))
    assert_allclose(fits.fun, many(decay, GUESS, SIGNALS[:3]).fun, 0.01)
    assert_array_equal(fits.x[:, ::2] % 1, 0)


def test_odd_input():
    sizes = iter([3, 3, 4])
    with pytest.raises(ValueError, match="residuals=True"):
        bj.minimize(decay, GUESS, args=(SIGNALS[0],))
    with pytest.raises(ValueError, match="residuals=True"):
        bj.minimize_blackbox(on_numpy, GUESS, args=(SIGNALS[0],))
    with pytest.raises(ValueError, match="nll"):
        black_box(errors="nll")
    with pytest.raises(ValueError, match="3 and then 4"):
        black_box(lambda p, _: np.ones(next(sizes)))
    with pytest.raises(TypeError, match="residual"):
        black_box(lambda p, _: None)
    with pytest.raises(TypeError, match="residuals must be True"):
        bj.minimize(decay, GUESS, residuals=decay)


def test_a_black_box_gives_the_same_in_every_way_of_calling_it():
    plain = black_box()
    assert plain.converged and plain.nfev < 20 * 3
    assert_right(decay, plain.x, plain.covariance, SIGNALS[0], 1e-3)
    with ThreadPoolExecutor(3) as pool:
        chex.assert_trees_all_equal(black_box(executor=pool, workers=3), plain)
    together = black_box(lambda p, y: on_numpy(p.T[..., None], y), vectorized=True)
    assert_allclose(together.x, plain.x, 1e-5)


def test_a_fixed_parameter_costs_a_black_box_nothing():
    open_, fixed = np.full(3, np.inf), np.ones(10)
    bounds = np.append(-open_, fixed), np.append(open_, fixed)
    found, plain = black_box(guess=[*GUESS, *fixed], bounds=bounds), black_box()
    assert found.nfev <= plain.nfev + 5
    assert_allclose(found.std, [*plain.std, *0 * fixed], 1e-3)


@pytest.mark.parametrize("rounded", [np.float32, lambda r: np.round(r, 2)])
def test_a_black_box_may_have_fewer_digits(rounded):
    found = black_box(lambda p, y: rounded(on_numpy(p, 0)) - y)
    assert found.converged
    assert_right(decay, found.x, found.covariance, SIGNALS[0], 0.1)


def test_noisy_residuals_are_noticed():
    random = np.random.default_rng(0)
    found = black_box(lambda p, y: random.normal(on_numpy(p, y), 20), max_evals=900)
    assert not found.converged and found.fun_std > 0 and np.isnan(found.std).all()
    assert np.sum(on_numpy(found.x, SIGNALS[0]) ** 2) < 1.5 * black_box().fun


@pytest.mark.parametrize("stop", [3, 14])
def test_a_checkpoint_keeps_the_residuals_that_it_waits_on(stop, tmp_path):
    calls, whole = [], black_box()

    def interrupted(p, signal):
        calls.append(p)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return on_numpy(p, signal)

    with pytest.raises(KeyboardInterrupt):
        black_box(interrupted, checkpoint=tmp_path / "fit")
    for _ in range(2):
        chex.assert_trees_all_equal(
            black_box(interrupted, checkpoint=tmp_path / "fit"), whole
        )
    assert len(calls) == whole.nfev + 1


def test_a_black_box_starts_from_its_best_known_point():
    plain = black_box()
    found = black_box(known=([plain.x * 1.001], [2 * plain.fun]))
    assert found.converged and found.nfev < plain.nfev
    assert_allclose(found.std, plain.std, 1e-3)


@pytest.mark.parametrize("jit", ENGINES)
def test_a_callback_sees_only_the_evaluations_that_count(jit):
    seen = []

    def residuals(p):
        jax.debug.callback(seen.append, p)
        return decay(p, SIGNALS[0])

    fit = bj.minimize(residuals, GUESS, residuals=True, max_evals=14, jit=jit)
    jax.effects_barrier()
    assert len(seen) == fit.nfev == 14


@pytest.mark.slow
def test_a_parameter_that_has_shrunk_by_many_orders_gives_no_false_claim():
    """From here the valley is long and steep, and its curvature once passed for rounding."""
    celsius = np.arange(50.0, 130, 5)
    ohms = 5.6e-3 * np.exp(6181 / (celsius + 345))
    found = black_box(
        lambda p: p[0] * np.exp(p[1] / (celsius + p[2])) - ohms,
        [2, 4e5, 2.5e4],
        args=(),
    )
    assert found.fun < 1 or not found.converged
