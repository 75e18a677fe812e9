"""A search runs in the precision of the user's numbers. SciPy in float64 is the judge."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import barycenter_jax as bj
from barycenter_jax.base import precision, sizes
from benchmarks.claims import problems
from benchmarks.claims.__main__ import judge, solve
from benchmarks.everyday import models

pytestmark = [
    pytest.mark.skipif(jax.config.jax_enable_x64, reason="needs JAX's default"),
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]
slow = pytest.mark.slow
ONCE = bj.adaptive(restarts=0)
SECONDS = np.arange(0.0, 900, 7)
CLOCK, GUESS = 1.8e9 + SECONDS, [3.0, 200.0]
LEVELS = np.random.default_rng(0).normal(4 * np.exp(-SECONDS / 300), 0.01)


def draining(p, clock, xp=jnp):
    return p[0] * xp.exp(-(clock - clock[0]) / p[1]) - LEVELS


def squares(*inputs, **keywords):
    return jnp.sum(draining(*inputs, **keywords) ** 2)


BEST = least_squares(draining, GUESS, args=(SECONDS, np), x_scale="jac", ftol=1e-14)
STD = np.diag(np.linalg.inv(BEST.jac.T @ BEST.jac)) * 2 * BEST.cost / (len(LEVELS) - 2)
STD = STD**0.5


def assert_fitted(x, errors=0.05):
    assert np.asarray(x).dtype == float
    assert (np.abs(x - BEST.x) < errors * STD).all()


def test_rounding_the_clock_would_miss_by_many_errors():
    rounded = least_squares(draining, GUESS, args=(np.float32(CLOCK).astype(float), np))
    assert (np.abs(rounded.x - BEST.x) > 5 * STD).any()


@pytest.mark.parametrize(
    "x0, dtype",
    [
        (2.0, np.float64),
        ([2, 3], np.float64),
        (np.ones(2), np.float64),
        (pd.Series({"a": 2.0}), np.float64),
        ({"a": jnp.ones(2), "b": np.ones(1)}, np.float64),
        (jnp.ones(2), np.float32),
        (np.float32([2, 3]), np.float32),
        ({"a": jnp.ones(2), "b": 2.0}, np.float32),
    ],
)
def test_the_start_decides(x0, dtype):
    def fun(x):
        return sum(jnp.sum(jnp.cosh(a - np.pi)) for a in jax.tree.leaves(x))

    found = bj.minimize(fun, x0, method=ONCE, history=True)
    kind = jax.Array if dtype == np.float32 else np.ndarray | np.generic | pd.Series
    for leaf in jax.tree.leaves((found.x, found.fun, found.history.values)):
        assert isinstance(leaf, kind) and leaf.dtype == dtype
    assert_allclose(
        np.hstack(jax.tree.leaves(found.x)), np.pi, 10 * np.finfo(dtype).eps ** 0.5
    )
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("x0", [GUESS, jnp.array(GUESS)], ids=["64", "32"])
@pytest.mark.parametrize("source", ["args", "captured", "pandas"])
def test_clock_times_are_fitted_from_any_start(x0, source):
    fun, args = {
        "args": (draining, (CLOCK,)),
        "captured": (lambda p: draining(p, jnp.asarray(CLOCK)), ()),
        "pandas": (
            lambda p, t: draining(p, jnp.asarray(t["t"])),
            (pd.DataFrame({"t": CLOCK}),),
        ),
    }[source]
    fit = bj.minimize(fun, x0, args=args, residuals=True, errors="squares", method=ONCE)
    assert_fitted(fit.x)
    assert_allclose(fit.std, STD, rtol=0.01)


@pytest.mark.parametrize(
    "options, errors",
    [
        ({"constraints": lambda p, t: p[1] - 1000}, 0.05),
        (
            {"method": bj.classic(nu=1e4, sigma=3 * STD, population=8, forgetting=0.5)},
            1,
        ),
        pytest.param({"jit": True}, 0.05, marks=slow),
    ],
    ids=["constraints", "classic", "compiled"],
)
def test_with_any_method_and_engine(options, errors):
    options = {"method": ONCE} | options
    assert_fitted(
        bj.minimize(squares, BEST.x + 9 * STD, args=(CLOCK,), **options).x, errors
    )


@pytest.mark.parametrize("is_captured", [False, True])
def test_under_noise(is_captured):
    def noisy(p, clock=CLOCK, *, key):
        return squares(p, jnp.asarray(clock)) + 1e-4 * jax.random.normal(key)

    args = () if is_captured else (CLOCK,)
    assert_fitted(bj.minimize(noisy, GUESS, args=args, stochastic=True).x, errors=2)


@pytest.mark.parametrize(
    "where", ["numpy", *(pytest.param(w, marks=slow) for w in ("cores", "mesh"))]
)
def test_one_pixel_of_an_image_with_clock_times(where, cpus):
    clocks = np.tile(SECONDS, (16, 8, 1))
    clocks[3, 5] = CLOCK
    options = (
        {"mesh": Mesh(cpus, "x")} if where == "mesh" else {"jit": where == "cores"}
    )
    options |= {"x0_axes": None, "in_axes": 0, "batch_dims": 2, "method": ONCE}
    fits = bj.minimize_many(
        draining, jnp.array(GUESS), args=(clocks,), residuals=True, **options
    )
    assert_fitted(fits.x)
    assert isinstance(fits.x, np.ndarray) and fits.best().fun == fits.fun.min()


def test_data_whose_squares_underflow_are_fitted_from_a_32_bit_start():
    fit = bj.minimize(
        lambda p, y: 1e-24 * p - y, jnp.ones(1), args=(1e-24 * LEVELS,), residuals=True
    )
    assert_allclose(fit.x, LEVELS.mean(), rtol=1e-4)


def test_errors_of_a_scalar_loss_get_float64():
    counts = np.array([3e6, 5e6])
    fit = bj.minimize(
        lambda mean: jnp.sum(mean - counts * jnp.log(mean)),
        jnp.array(counts / 2),
        errors="nll",
        method=ONCE,
    )
    assert_allclose(fit.std, counts**0.5, rtol=0.01)
    assert (abs(fit.x - counts) < 0.01 * fit.std).all()


@pytest.mark.parametrize("residuals", [False, True])
def test_overlapping_peaks_get_their_errors_from_a_32_bit_start(residuals):
    case = problems.DEVELOPED["Gaussian peaks"][0](3, 10, np.random.default_rng(2))
    found = solve(case._replace(starts=np.float32(case.starts)), ONCE, False, residuals)
    counts = judge(case, found, residuals)
    assert counts.with_errors >= 9 and counts.wrong_errors == counts.false_claims == 0


@pytest.mark.parametrize("name", ["epidemic", "variogram"])
@pytest.mark.long
def test_more_digits_do_not_lose_a_fit_from_all_ones(name):
    """Without the rescaling of a stale frame, at most a third are fitted."""
    model, drawn = models.MODELS[name], models.sample(name, 12, seed=1)
    fits = bj.minimize_many(
        lambda *a: model.loss(*a, jnp), np.ones((12, 3)), args=(drawn.data,), in_axes=0
    )
    assert np.mean(fits.fun < 1.001 * drawn.least) >= 0.75


def test_digits_at_a_kink_are_sought_only_for_a_target_or_beside_a_constant():
    def kinked(x, constant):
        return constant + jnp.abs(x - np.pi).max()

    usual = bj.minimize(kinked, [0.0, 1.0], args=(1.0,), method=ONCE)
    assert usual.converged and 0 <= usual.fun - 1 < 1e-6
    assert bj.minimize(kinked, [0.0, 1.0], args=(1.0,), target=1 + 1e-11).success
    assert_allclose(bj.minimize(kinked, [0.0, 1.0], args=(1e8,)).x, np.pi, atol=1e-4)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda x: bj.minimize(squares, x, args=(CLOCK,)), r"args\[0\] holds"),
        (lambda x: bj.minimize(lambda p: jnp.sum(p[0] - CLOCK), x), "fun captures"),
        (lambda x: bj.minimize(jnp.multiply, x[0], args=(1e-60,)), r"args\[0\] holds"),
        (lambda x: bj.minimize(jnp.multiply, x[0], args=(2**40,)), r"args\[0\] holds"),
    ],
)
def test_under_a_transformation_blurred_data_are_refused(call, words):
    with pytest.raises(ValueError, match=f"{words}.*jax_enable_x64"):
        jax.eval_shape(call, jnp.array(GUESS))


def test_data_that_were_made_float32_are_taken_as_they_are():
    clock = np.float32(CLOCK)
    shapes = jax.eval_shape(
        lambda: bj.minimize(lambda p: jnp.sum(p - clock), 1.0, method=bj.classic())
    )
    assert shapes.x.dtype == np.float32


def test_a_device_without_float64_keeps_32_bits(monkeypatch):
    monkeypatch.setattr(sizes, "platform", lambda mesh=None: "tpu")
    assert (
        bj.minimize(squares, GUESS, args=(SECONDS,), max_evals=9).x.dtype == np.float32
    )
    with pytest.raises(ValueError, match="would blur"):
        bj.minimize(squares, GUESS, args=(CLOCK,))


def test_a_callback_keeps_32_bits_and_the_result_its_type():
    def fun(p):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(lambda p: np.sum((p - np.ones(2)) ** 2), shape, p)

    found = bj.minimize(fun, [3.0, 2.0], target=1e-6, jit=False)
    assert found.success and found.x.dtype == float


@pytest.mark.parametrize("is_called_first", [False, True])
def test_the_users_jitted_functions_work_as_before(is_called_first):
    seconds, rows, traces = SECONDS.copy(), np.arange(len(SECONDS)), []

    @jax.jit
    def model(p):
        traces.append(p.dtype)
        return (p[0] * jnp.exp(-seconds / p[1]) + 0 * (p[0] * seconds))[rows]

    if is_called_first:
        model(jnp.array(GUESS))
    fit = bj.minimize(
        lambda p, t: model(p) - LEVELS + t - t, GUESS, args=(seconds,), residuals=True
    )
    assert_fitted(fit.x)
    curve = model(jnp.array(GUESS))
    assert_allclose(curve, 3 * np.exp(-seconds / 200), rtol=1e-5)
    assert curve.dtype == (curve * seconds).dtype == np.float32


YEARS = np.linspace(1950, 2020, 841)
SURVEY = np.random.default_rng(0).normal([5e5, 5e6], 2, (50, 2))


@pytest.mark.parametrize(
    "numbers, expected",
    [
        (CLOCK, True),
        (np.int64(CLOCK), True),
        (SURVEY, True),
        (np.c_[CLOCK, np.outer(LEVELS, np.ones(11))], True),
        (2455000.3 + np.arange(60_000) / 48, True),
        (np.array([1e50, 1]), True),
        (np.array([1e-50, 0]), True),
        (YEARS, False),
        (1e4 + np.arange(30) / 8, False),
        (np.exp(-np.arange(300.0)), False),
        (np.full(9, 0.1) * np.arange(1, 10) / np.arange(1, 10), False),
        (np.random.default_rng(0).normal(5, 1, (10_000, 2)), False),
        (np.array([np.nan, np.inf, 1.0]), False),
        (np.float32(CLOCK), False),
        (1.8e9 + 1, False),
        (np.zeros((0, 3)), False),
    ],
)
def test_which_data_are_blurred(numbers, expected):
    assert precision.is_blurred(numbers) == expected


def test_with_x64_on_the_start_keeps_its_own_precision():
    with jax.enable_x64():
        options = {"args": (SECONDS,), "max_evals": 9}
        found = [
            bj.minimize(squares, kind(GUESS), **options).x
            for kind in (np.float32, list)
        ]
        assert all(isinstance(x, jax.Array) for x in found)
    assert_array_equal([x.dtype for x in found], [np.float32, np.float64])


@pytest.mark.long
def test_more_digits_cost_a_constrained_design_none_of_its_claims():
    """The weight of a tension spring, whose curved constraints call for populations."""

    def limits(x):
        wire, coil, turns = x
        shear = (4 * coil - wire) * coil / (12566 * wire**3 * (coil - wire))
        return [
            1 - coil**3 * turns / (71785 * wire**4),
            shear + 1 / (5108 * wire**2) - 1,
            1 - 140.45 * wire / (coil**2 * turns),
            (coil + wire) / 1.5 - 1,
        ]

    bounds, count = (np.array([0.05, 0.25, 2]), np.array([2, 1.3, 15])), 400
    starts = np.random.default_rng(0).uniform(*bounds, (count, 3))
    narrow, wide = (
        bj.minimize_many(
            lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
            starts.astype(dtype),
            bounds=bounds,
            constraints=limits,
            jit=False,
        ).converged.mean()
        for dtype in (np.float32, np.float64)
    )
    assert wide > narrow - 3 * np.sqrt(0.5 / count)  # errors of a difference of shares
