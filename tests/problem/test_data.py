"""Data as people have it: never silently misread."""

import decimal
import fractions
import gc
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax.base.closures import Closure

QUICK = {"method": bj.classic(nu=30, sigma=0.3, population=8), "max_evals": 400}
STEPS = np.arange(30)
narrow_only = pytest.mark.skipif(jax.config.jax_enable_x64, reason="is about float32")


def misfit(p, t, y):
    return jnp.sum((p[0] * (t - t[0]) ** 2 - y) ** 2)


@narrow_only
@pytest.mark.parametrize(
    "t, scale",
    [(1.8e9 + STEPS, 1), (STEPS * 5000, 1), (STEPS * 1.0, 2e-30)],
    ids=["clock times", "whole numbers", "underflow"],
)
def test_data_that_32_bits_cannot_carry_are_fitted(t, scale):
    found = bj.minimize(misfit, [scale / 2], args=(t, scale * (t - t[0]) ** 2.0))
    assert_allclose(found.x, scale, rtol=1e-9)


@narrow_only
@pytest.mark.long
def test_captured_clock_times_can_be_used_again():
    t = 1.8e9 + STEPS
    for size in 2, 3:
        found = bj.minimize_many(
            lambda p: jnp.sum((p[0] + t - t[0] - STEPS) ** 2), jnp.ones((size, 1))
        )
        assert_allclose(found.x, 0, atol=1e-6)


@pytest.mark.parametrize("t", [STEPS * 1e-11, STEPS * 100, 1e4 + STEPS / 8])
@pytest.mark.long
def test_data_in_odd_units_that_they_can_carry_gives_no_warning(t):
    y = 2 * ((t - t[0]) / np.ptp(t)) ** 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = bj.minimize(
            lambda p, t: misfit(p, (t - t[0]) / jnp.ptp(t), y),
            [2.0],
            args=(t,),
            **QUICK,
        )
    assert_allclose(found.x, 2, atol=0.02)


def test_a_masked_value_is_a_failure_everywhere():
    points, values = np.array([[0.0], [9.0]]), np.ma.array([1, -9], mask=[False, True])
    assert_array_equal(bj.weights(values, 1.0), [1, 0])
    method = bj.classic()
    assert method.estimate(method.tell(method.init(0, [5.0]), points, values)) == 0
    found = bj.minimize_blackbox(
        lambda x: np.ma.masked,
        [3.0],
        known=(points, values),
        method=method,
        max_evals=3,
    )
    assert (found.x, found.fun) == (0, 1)


def test_a_masked_argument_says_how_to_pass_the_mask():
    with pytest.raises(TypeError, match=r"args\[1\] is a masked.*filled"):
        bj.minimize(misfit, [1.0], args=(STEPS, np.ma.masked_less(STEPS, 3)))


@pytest.mark.parametrize(
    "rows", [[np.ones(3), np.ones(3)], [np.ones(2), np.ones(3)], [[1, 2], [1, 2, 3]]]
)
def test_a_list_of_data_sets_says_how_to_stack_and_pad(rows):
    with pytest.raises(ValueError, match=r"np\.stack; pad"):
        bj.minimize_many(misfit, np.ones((2, 1)), args=(STEPS, rows), in_axes=(None, 0))


def test_a_square_list_is_refused_since_it_may_be_transposed():
    rows = [np.ones(2), np.zeros(2)]
    with pytest.raises(ValueError, match=r"np\.stack.*tuple"):
        bj.minimize_many(lambda x: x[0] ** 2, rows, **QUICK)


@pytest.mark.parametrize(
    "value, expected",
    [
        (decimal.Decimal("2.5"), 2.5),
        (fractions.Fraction(1, 4), 0.25),
        (10**30, 1e30),
        (-(10**400), -np.finfo(float).max),
    ],
    ids=["decimal", "fraction", "large", "beyond floats"],
)
def test_exact_numbers_are_values(value, expected):
    found = bj.minimize_blackbox(
        lambda x: value, [3.0], method=bj.classic(), max_evals=2
    )
    assert found.fun == expected


class Model:
    centre = 0.0

    def loss(self, x):
        return jnp.sum((x - self.centre) ** 2)

    def limit(self, x):
        return x - 5

    __call__ = loss


@pytest.mark.long
def test_an_object_is_read_again_and_then_freed():
    model = Model()
    for model.centre in np.array([1.0]), np.array([-1.0]):
        for fun in model, model.loss:
            found = bj.minimize(fun, [0.0], constraints=model.limit, **QUICK)
            assert_allclose(found.x, model.centre, atol=0.03)
    alive = weakref.ref(model)
    del model, fun
    gc.collect()
    assert alive() is None


def test_programs_that_print_alike_are_told_apart_and_equal_ones_are_not():
    def exported(shift):
        shape = jax.ShapeDtypeStruct((), "float32")
        return jax.export.export(jax.jit(lambda x: x + shift))(shape).call

    def program(fun):
        return Closure.of(fun, np.float32(0)).by_content().program

    assert program(exported(1)) != program(exported(2))
    assert program(lambda x: jax.nn.relu(x) + 1) == program(
        lambda y: jax.nn.relu(y) + 1
    )
    assert program(lambda x: x * 0.0) != program(lambda x: x * -0.0)


def test_a_raw_key_of_four_words_is_one_key():
    with jax.default_prng_impl("rbg"):
        raw, typed = (
            bj.minimize_many(jnp.sum, np.zeros((4, 1)), key=make(3), **QUICK).x
            for make in (jax.random.PRNGKey, jax.random.key)
        )
    assert_array_equal(raw, typed)


@pytest.mark.slow
def test_a_bad_data_set_has_no_errors_and_changes_no_other():
    t = np.linspace(0, 4, 30)
    data = 9 * np.exp(-t) + 0.1 * np.random.default_rng(0).normal(size=(6, 30))
    spoilt = data.copy()
    spoilt[:3] = np.array([np.nan, 0, 5])[:, None]
    good, fits = (
        bj.minimize_many(
            lambda p, y: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2),
            np.tile([5, 2, 1], (6, 1)),
            args=(rows,),
            in_axes=0,
            errors="squares",
            observations=30,
        )
        for rows in (data, spoilt)
    )
    assert_array_equal(fits.x[3:], good.x[3:])
    assert_array_equal(fits.std[3:], good.std[3:])
    assert fits.status[0] == bj.Status.NO_FINITE_VALUE and not fits.converged[0]
    assert not np.isfinite(fits.std[:3]).any()
    assert fits.nfev[0] < 1500  # half of its budget
