"""Data, bounds, targets and budgets of each search's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj

COUNT, TIMES = 131, np.linspace(-1, 1, 9, dtype="float32")
SIGNALS = np.random.default_rng(0).normal(size=(COUNT, 9)).astype("float32")
STARTS, LINES = np.zeros((COUNT, 2), "float32"), np.polyfit(TIMES, SIGNALS.T, 1).T
METHOD = bj.classic(nu=30.0, sigma=lambda n: 0.3 * 0.99**n, forgetting=0.9)


def misfit(line, times, signal):
    return jnp.sum((line[0] * times + line[1] - signal) ** 2)


def fit(args=(TIMES, SIGNALS), in_axes=(None, 0), fun=misfit, x0s=STARTS, **options):
    options = {"method": METHOD, "max_evals": 600} | options
    return bj.minimize_many(fun, x0s, args=args, in_axes=in_axes, **options)


@pytest.mark.slow
def test_each_search_fits_its_own_data_on_any_axis_or_mesh():
    assert_allclose((result := fit()).x, LINES, atol=0.02)
    assert_array_equal(fit((TIMES, SIGNALS.T), (None, -1)).x, result.x)
    # A list is float64 where that is on.
    assert_allclose(fit((TIMES, SIGNALS.tolist())).x, result.x, atol=1e-4)
    mesh = jax.sharding.Mesh(jax.devices(), "devices")
    assert_allclose(fit(mesh=mesh).x, LINES, atol=0.02)
    table = {"times": TIMES, "signal": SIGNALS}
    nested = fit((table,), ({"times": None, "signal": 0},), lambda x, t: misfit(x, **t))
    assert_array_equal(nested.x, result.x)


@pytest.mark.parametrize("method", [METHOD, bj.adaptive()])
@pytest.mark.slow
def test_bounds_targets_and_budgets_may_differ(method):
    lower = np.stack([LINES[:, 0] + 0.1, np.full(COUNT, -9)], axis=1)
    budgets, x0s = 600 + np.arange(COUNT), lower + np.array([0.5, 9])
    targets = np.where(np.arange(COUNT) % 2, 1e3, -1)
    options = {"bounds": (lower, 9), "max_evals": budgets, "target": targets}
    result = fit(x0s=x0s, method=method, history=True, **options)
    assert_array_equal(result.nfev[::2], budgets[::2])
    assert result.nfev[1::2].max() < 10 and result.success.tolist() == list(targets > 0)
    assert_allclose(result.x[::2], (LINES + np.array([0.1, 0]))[::2], atol=0.02)
    assert not np.any(np.asarray(result.history.points, float) < lower[:, None])


def test_shared_data_is_not_copied():
    def run(big):
        return fit((big, SIGNALS), fun=lambda x, b, s: misfit(x, b[:9], s) + b.max()).x

    big = jax.ShapeDtypeStruct((10**6,), np.float32)
    assert jax.jit(run).lower(big).compile().memory_analysis().temp_size_in_bytes < 8e6


@pytest.mark.long
def test_tables_are_matched_by_their_rows():
    wells = [f"well {n}" for n in range(COUNT)]
    x0s, signals = pd.DataFrame(STARTS, wells, ["a", "b"]), pd.DataFrame(SIGNALS, wells)
    result = fit(
        (TIMES, signals[::-1]),
        fun=lambda p, t, signal: jnp.sum((p.a * t + p["b"] - signal) ** 2),
        x0s=x0s,
    )
    pd.testing.assert_frame_equal(
        result.x, pd.DataFrame(LINES, wells, x0s.columns), check_dtype=False, atol=0.02
    )
    assert result.best().x.name == wells[np.argmin(result.fun)]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"args": (TIMES, SIGNALS[1:])}, r"args\[1\].*131.*\(130, 9\)"),
        ({"args": (TIMES, 2.0)}, r"args\[1\]"),
        ({"in_axes": (None, 2)}, r"args\[1\]"),
        ({"in_axes": (0, None, 0)}, "in_axes"),
        ({"in_axes": (None, {"a": 0})}, "in_axes"),
        ({"target": np.zeros(3)}, "target"),
        ({"max_evals": np.ones(3)}, "max_evals"),
        ({"max_evals": np.arange(COUNT)}, "max_evals"),
        ({"bounds": (-np.ones((3, 2)), 1)}, "lower of bounds"),
        ({"bounds": (LINES, 9)}, "x0s must lie within.*search"),
    ],
)
def test_a_wrong_length_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        fit(**options)
