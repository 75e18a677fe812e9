"""Error bars against closed forms, iminuit, and how often they cover the truth."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from tests.helpers import Counted, Interrupted

ONCE, INF, NAN = bj.adaptive(restarts=0), np.inf, np.nan
T = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(size=(2000, 40))
# A parabola on years: its parameters are correlated to five nines.
DESIGN = np.vander(20 + T, 3)
Y = DESIGN @ [0.5, -3, 7] + 0.3 * NOISE[0]
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN)


def squares(p, y=Y):
    return ((DESIGN @ p - y) ** 2).sum()


@pytest.mark.parametrize(
    "driver, rtol",
    [
        (bj.minimize, 0.06),
        # Precision would allow 1e-4, but it stops a pass before that.
        pytest.param(bj.minimize_blackbox, 2e-3, marks=pytest.mark.slow),
    ],
)
def test_a_linear_fit_has_the_textbook_covariance(driver, rtol):
    fit = driver(squares, np.ones(3), method=ONCE, errors="squares", observations=40)
    expected = COVARIANCE * np.linalg.lstsq(DESIGN, Y)[1] / 37
    assert_allclose(fit.covariance, expected, rtol)
    assert_allclose(fit.std, np.diag(expected) ** 0.5, rtol / 2)


KELVIN, HERTZ = np.linspace(280, 370, 40), 32_766 + np.arange(40) / 8
HARD = {
    "a bent valley": (
        lambda a, b, c: np.log(10) * (a - b / (KELVIN - c)),
        [10.2, 1730, 40],
        0.004,
    ),
    "an error of one rounding": (
        lambda a, b, c: a / (1 + ((HERTZ - b) / c) ** 2),
        [1, 32_768.3, 0.8],
        0.01,
    ),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_float32_has_the_errors_of_the_exact_hessian(name):
    model, truth, noise = HARD[name]
    data = model(*truth) + noise * NOISE[:20]

    def misfit(p, y):
        return jnp.sum((model(*p) - y) ** 2) / noise**2

    starts = np.tile(truth, (20, 1))
    fits = bj.minimize_many(
        misfit, starts, args=(data,), in_axes=0, method=ONCE, errors="chi2"
    )
    with jax.enable_x64():
        exact = jax.vmap(jax.hessian(misfit))(np.array(fits.x, float), data.copy())
    std = np.sqrt(2 * np.diagonal(np.linalg.inv(exact), 0, 1, 2))
    has_bars = np.isfinite(fits.std).all(axis=1)
    assert has_bars.mean() >= 0.8
    assert_allclose(fits.std[has_bars], std[has_bars], 0.1)


CASES = {
    "smooth": (
        lambda a, b, c: (a - 1) ** 2 + 4 * (b - a) ** 2 + c**2,
        [1, 1.25**0.5, 1],
    ),
    "product": (
        lambda a, b, c: (a * b - 2) ** 2 + (c - a * b) ** 2,
        [INF, INF, 2**0.5],
    ),
    "sum": (lambda a, b, c: (a + b - 2) ** 2 + 4 * c**2, [INF, INF, 0.5]),
    "unused": (lambda a, b, c: (a - 1) ** 2 + 4 * c**2, [1, INF, 0.5]),
    "on a bound": (lambda a, b, c: (a - 9) ** 2 + (b - a / 5) ** 2 + c**2, [NAN, 1, 1]),
    "kink": (lambda a, b, c: abs(a - 1) + b**2 + c**2, [NAN] * 3),
    "hole": (lambda a, b, c: jnp.sqrt(a) ** 2 + b**2 + c**2, [NAN] * 3),
    "no value": (lambda a, b, c: a * NAN, [NAN] * 3),
    "constant": (lambda a, b, c: 0 * a, [INF] * 3),
}


def test_an_error_that_cannot_be_trusted_is_no_plausible_number():
    def chi_squared(p, case):
        return 10 + jax.lax.switch(case, [fun for fun, _ in CASES.values()], *p)

    fits = bj.minimize_many(
        chi_squared,
        np.tile([1.5, 0.7, 0.3], (len(CASES), 1)),
        args=(np.arange(len(CASES)),),
        in_axes=0,
        method=ONCE,
        bounds=(-5, 5),
        errors="chi2",
    )
    for (name, (_, expected)), std in zip(CASES.items(), fits.std, strict=True):
        assert_allclose(std, expected, 0.03, err_msg=name)
    assert_allclose(jnp.diagonal(fits.covariance, 0, 1, 2), fits.std**2, 1e-5)
    assert "1 have errors for all parameters, and 4 for some" in repr(fits)


@pytest.mark.slow
def test_fixed_and_whole_parameters_are_held_and_so_is_one_that_a_constraint_pins():
    def nll(p, limit):
        value = (p[0] - 1) ** 2 / 8 + (p[0] - p[1]) ** 2 / 8 + (p[2] - 2.2) ** 2
        return value, p[0] - limit

    fits = bj.minimize_many(
        nll,
        np.tile([0.0, 1, 0], (2, 1)),
        args=(np.array([5, 0.5]),),
        in_axes=0,
        method=bj.classic(nu=300, sigma=lambda n: 0.97**n + 1e-3),
        bounds=([-9, 1, -9], [9, 1, 9]),
        integers=np.array([False, False, True]),
        constraints=True,
        errors="nll",
    )
    assert_allclose(fits.std, [[2**0.5, 0, NAN], [0, 0, NAN]], 0.02)


@pytest.mark.slow
def test_a_point_that_is_no_minimum_has_none_and_their_evaluations_are_counted():
    def search(x0, **options):
        method = bj.classic(sigma=1e-6)
        return bj.minimize(lambda x: x @ x, x0, method=method, history=True, **options)

    starts = jnp.array([[0.1, 0.1], [2.0, 0.0]])
    fits = jax.jit(jax.vmap(lambda x0: search(x0, errors="chi2", max_evals=400)))(
        starts
    )
    assert_allclose(fits.std, [[1, 1], [NAN, NAN]], 0.01)
    assert_array_equal(np.isfinite(fits.history.values).sum(axis=1), fits.nfev)
    # Of 400, the search had 230: a scale phase of 4 x 8 and 6 passes of 23 were kept.
    assert (fits.nfev > 230).all() and (fits.nfev <= 400).all()
    assert_array_equal(fits.fun, fits.history.values[:, :230].min(axis=1))
    plain = search(starts[0], max_evals=2)
    assert plain.std is None and plain.covariance is None


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2]


TRUTH = np.array([900, 1.3, 60])
MEAN = decay(TRUTH, np)
COUNTS = np.random.default_rng(1).poisson(MEAN, (2000, 40))
LOSSES = {
    "squares": (lambda mean, y, xp: xp.sum((mean - y) ** 2), MEAN + 9 * NOISE),
    "chi2": (
        lambda mean, y, xp: xp.sum((mean - y) ** 2 / MEAN),
        MEAN + MEAN**0.5 * NOISE,
    ),
    "nll": (lambda mean, y, xp: xp.sum(mean - y - y * xp.log(mean / y)), COUNTS),
}


@pytest.mark.parametrize("kind", LOSSES)
@pytest.mark.slow
def test_one_error_covers_the_truth_as_often_as_it_should_and_is_that_of_hesse(kind):
    loss, data = LOSSES[kind]
    fits = bj.minimize_many(
        lambda p, y: loss(decay(p), y, jnp),
        np.tile([500, 1, 30], (len(data), 1)),
        args=(data,),
        in_axes=0,
        method=ONCE,
        errors=kind,
        observations=np.full(len(data), 40) if kind == "squares" else None,
    )
    misses = np.abs(fits.x - TRUTH) / fits.std
    # With the scatter estimated from 37 degrees of freedom, Student's t gives 67.6%.
    share = 0.676 if kind == "squares" else 0.683
    error = (share * (1 - share) / len(data)) ** 0.5
    assert_allclose(np.mean(misses < 1, axis=0), share, atol=3 * error)
    assert (
        np.mean(misses < 2**0.5, axis=0) > share + 3 * error
    ).all()  # a wrong factor

    def cost(row):
        return lambda p: loss(decay(p, np), row, np)

    def hesse(k):
        minuit = Minuit(cost(data[k]), TRUTH)
        rises = {"squares": float(fits.fun[k]) / 37, "chi2": 1, "nll": 0.5}
        minuit.errordef = rises[kind]
        return minuit.migrad().hesse().errors

    # A survey stops once an error is known to 2.5%, by its own estimate.
    off = np.abs(fits.std[:100] / np.array(list(map(hesse, range(100)))) - 1)
    assert np.median(off) < 0.005 and np.mean(off < 0.025) >= 0.98 and off.max() < 0.05


def test_a_black_box_pays_once_for_each_evaluation_of_its_errors(tmp_path):
    method = bj.classic(nu=50, sigma=1e-3)
    options = {"method": method, "errors": "chi2", "max_evals": 300, "history": True}
    expected = bj.minimize_blackbox(whole := Counted(), [1, 1], **options)
    assert_allclose(expected.std, [1, 4.01**0.5], 0.02)
    assert expected.nfev == len(whole.seen) < 300
    options, fun = (
        options | {"checkpoint": tmp_path / "run"},
        Interrupted(157, 166, 177),
    )
    while fun.stops:
        with pytest.raises(KeyboardInterrupt):
            bj.minimize_blackbox(fun, [1, 1], **options)
    for _ in range(2):
        chex.assert_trees_all_equal(
            bj.minimize_blackbox(fun, [1, 1], **options), expected
        )
    assert_array_equal(fun.seen, whole.seen)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"errors": True}, "what kind of loss"),
        ({"errors": "squares"}, "observations"),
        ({"errors": "chi2", "observations": 9}, "observations"),
        ({"errors": "squares", "observations": -1}, "observations must be a whole"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        bj.minimize(squares, np.ones(3), **options)


def test_a_budget_that_cannot_hold_them_warns():
    with pytest.warns(UserWarning, match="at least 156"):
        fit = bj.minimize_blackbox(
            Counted(), [1, 1], method=bj.classic(), errors="chi2", max_evals=20
        )
    assert np.isnan(fit.std).all() and fit.nfev <= 20


@dataclasses.dataclass
class Line:
    centre: object
    widths: object


def result_of(x, std, batch=()):
    def each(value, dtype):
        return np.full(batch, value, dtype)

    zero, yes = each(0, float), each(True, bool)
    counts = each(9, int), each(bj.Status.CONVERGED, int)
    return bj.Result(x, each(2, float), zero, x, *counts, yes, yes, zero, std)


def test_parameters_are_printed_by_name_to_the_digits_that_their_errors_call_for():
    x = Line(np.float64(6.5628517e-7), np.array([1.5, 2]))
    text = repr(result_of(x, Line(np.float64(2.1e-13), np.array([0.25, INF]))))
    for line in "centre    = 6.5628517e-07 ± 2.1e-13", "widths[1] = 2 ± inf":
        assert line in text
    assert "rate = 3\n" in repr(result_of(pd.Series({"rate": 3.0}), None))


def test_a_table_has_a_row_for_each_search():
    x = pd.DataFrame({"rate": [1.0, 2], "level": [3.0, 4]}, ["north", "south"])
    table = result_of(x, x / 10, (2,)).to_frame()
    assert list(table) == [
        "rate",
        "level",
        "rate_std",
        "level_std",
        "fun",
        "converged",
        "status",
    ]
    assert table.loc["south"].tolist() == [2, 4, 0.2, 0.4, 2, True, "CONVERGED"]
    one = result_of({"w": np.ones((1, 2))}, None).to_frame()
    assert list(one)[:2] == ["w[0, 0]", "w[0, 1]"] and len(one) == 1
