"""A function that was written for 32 bits is the same function in float64, with more digits."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

from barycenter_jax.base import widening

pytestmark = pytest.mark.skipif(jax.config.jax_enable_x64, reason="needs JAX's default")
GRID, ROWS = np.linspace(0, 2, 9), np.array([2, 0, 1])
MATRIX = np.array([[3.0, 1, 0], [1, 4, 1], [0, 2, 5]])
X = np.array([0.7, 1.3, 0.4])

FEATURES = {
    "scan": lambda x: lax.scan(lambda c, t: (c * x[0] + t,) * 2, x[1], GRID)[1],
    "scan over rows": lambda x: lax.scan(lambda c, k: (c + x[k] * k,) * 2, x[0], ROWS)[
        1
    ],
    "while": lambda x: lax.while_loop(lambda c: c < 8.8, lambda c: c + x[0], x[1]),
    "fori": lambda x: lax.fori_loop(0, 3, lambda k, c: c * x[k], x[0]),
    "switch": lambda x: lax.switch(x.argmax(), [jnp.sin, jnp.exp, jnp.cos], x),
    "scatter": lambda x: jnp.zeros(4).at[ROWS].add(x).at[0].max(x[0]),
    "interp": lambda x: jnp.interp(x, GRID, GRID**2),
    "sort": lambda x: jnp.sort(x) * jnp.argsort(x) + jnp.median(x) + jnp.cumsum(x),
    "solve": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), x),
    "factors": lambda x: (
        jnp.linalg.eigvalsh(jnp.diag(x) + 1) + jnp.linalg.det(x * MATRIX)
    ),
    "expm": lambda x: jax.scipy.linalg.expm(x * MATRIX / 9),
    "fft": lambda x: jnp.abs(jnp.fft.fft(x)) + jnp.fft.irfft(jnp.fft.rfft(x), 3),
    "convolve": lambda x: jnp.convolve(x, GRID),
    "custom rules": lambda x: jax.nn.relu(x) + jax.nn.softplus(x) + jax.nn.logsumexp(x),
    "special": lambda x: jax.scipy.special.gammaln(x + 3) + jax.scipy.special.erf(x),
    "grad": jax.grad(lambda x: jnp.sum(jnp.tanh(x) * x[0])),
    "remat": jax.checkpoint(lambda x: jnp.sin(x) * x),
    "cast": lambda x: jnp.exp(x.astype(jnp.float32)),
    "select": lambda x: jnp.select([x > 1, x > 0.5], [x, 2 * x], x**2),
    "odeint": lambda x: odeint(lambda y, t: -x * y, x, jnp.asarray(GRID), rtol=1e-5),
    "an error check": lambda x: eqx.error_if(x, x.min() < 0, "negative") ** 2,
    "a fixed key": lambda x: x * jax.random.normal(jax.random.key(3), (3,)),
}


def in_float64(fun, *data):
    examples = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (X, *data)]
    with jax.enable_x64():
        wide = jax.jit(widening.trace(fun, *examples, data=data, is_noisy=False))
    return jax.enable_x64()(lambda x: np.asarray(wide(x, *(a.view() for a in data))))


def insisting(fun):
    """The function, after a loop that cannot be traced in float64."""
    return lambda x, *data: fun(
        lax.fori_loop(0, 1, lambda _, c: c + x, jnp.zeros(3, jnp.float32)), *data
    )


@pytest.mark.parametrize(
    "form", [insisting, pytest.param(jax.jit, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.long
def test_it_has_the_same_values_and_feels_a_step_that_float32_would_lose(name, form):
    fun = form(lambda x: FEATURES[name](x))
    wide = in_float64(fun)
    assert_allclose(wide(X), fun(jnp.float32(X)), rtol=1e-4, atol=1e-6)
    short, long = ((wide(X + h) - wide(X)) / h for h in (1e-9, 1e-6))
    assert np.abs(long).max() > 0.01
    assert_allclose(short, long, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("form", [insisting, jax.jit, lambda fun: fun])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_data_that_equal_a_threshold_still_equal_it(form, dtype):
    captured = np.array([0.1, 0.2, 0.1], dtype)

    def fun(x, dose):
        flags = dose <= 0.1, dose >= 0.1, jnp.asarray(captured) == 0.1, dose == captured
        return x * jnp.stack(flags)

    flags = in_float64(form(fun), captured.copy())(X) > 0
    assert flags.tolist() == [[1, 0, 1], [1, 1, 1], [1, 0, 1], [1, 1, 1]]


@pytest.mark.parametrize("form", [insisting, jax.jit])
def test_whole_numbers_do_not_wrap(form):
    counts = np.array([1000, 2000, 3000])
    wide = in_float64(form(lambda x, n: x[ROWS] * n**3), counts)
    assert_allclose(wide(X), X[ROWS] * counts**3, rtol=1e-12)


@pytest.mark.parametrize("form", [insisting, jax.jit])
def test_blurred_numbers_that_jax_has_rounded_are_refused(form):
    clock = 1.7e9 + 40 * np.arange(30.0)
    with pytest.raises(ValueError, match="Pass them in args"):
        in_float64(form(lambda x: x[0] - clock))
    wide = in_float64(form(lambda x, t: x[0] + t - t[0]), clock.copy())
    assert_allclose(wide(X), X[0] + clock - clock[0], rtol=1e-6)


def test_an_offset_for_blurred_data_is_exact_or_refused():
    clock = 1.7e9 + 40 * np.arange(30.0)

    def elapsed(x, t):
        return x[2] * (t - 1700000017.0)

    expected = X[2] * (clock - 1700000017)
    assert_allclose(in_float64(jax.jit(elapsed), clock)(X), expected, rtol=1e-12)
    with pytest.raises(ValueError, match="Pass them in args"):
        in_float64(insisting(elapsed), clock)
