import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from barycenter_jax import theory
from barycenter_jax.base.pytrees import pytree
from barycenter_jax.theory import Verdict, cases, engine

SAMPLES = 400_000
UPPER = np.triu_indices(2)


def check(name, **options):
    return cases.CHECKS[name](**{"samples": SAMPLES} | options)


def near(found, side, expected):
    """The paired error is of the size of each side's own, so allow five of them."""
    assert np.all(
        abs(np.asarray(side) - expected) < 5 * np.asarray(found.standard_error).max()
    )


@pytest.mark.long
def test_descent_reference():
    found = check("1 descent, quadratic")
    for side in found.measured, found.predicted:
        near(found, side, [-0.021457990, -0.006029707])


@pytest.mark.long
def test_variance_reference():
    found = check("2 variance, quadratic")
    near(found, found.measured[UPPER], [0.004352507, 0.000846617, 0.002110719])
    near(found, found.predicted[UPPER], [0.004265092, 0.000811017, 0.002095507])
    wide = cases.SWEEPS["2 variance"].check(1.0, samples=SAMPLES)
    assert wide.verdict == Verdict.DISAGREES
    assert wide.relative_error == pytest.approx(0.48, abs=0.01)


@pytest.mark.long
def test_interference_reference():
    found = check("3 interference, box")
    assert found.predicted == pytest.approx(0.205316556, 1e-5)
    near(found, found.measured, 0.205316556)


@pytest.mark.long
def test_noise_reference():
    found = check("4 noise, four points")
    bias, variance = (np.asarray(x) / 0.03**2 for x in found.predicted)
    assert_allclose(bias, [-0.724939266, 0.527861285], 1e-5)
    assert_allclose(variance[UPPER], [1.177584709, -0.651169671, 0.399719369], 1e-5)


def wrong_descent(change, t):
    f, sign, factor = t.share, *change
    weight = jnp.where(factor, f * (1 - f), f)
    return f * t.drift - sign * t.nu * weight * (t.covariance @ t.gradient)


@pytest.mark.parametrize(
    "name, formula",
    [
        (
            "1 descent, quadratic",
            jax.tree_util.Partial(wrong_descent, np.array([1, 0])),
        ),
        (
            "1 descent, quadratic",
            jax.tree_util.Partial(wrong_descent, np.array([-1, 1])),
        ),
        ("2 variance, quadratic", lambda t: t.share**2 * t.covariance),
        ("3 interference, box", lambda nu, g, h: nu.real / abs(nu)),
        (
            "4 noise, four points",
            lambda p, x, s: (s**2 * p**2 @ x, s**2 * (x.T * p**2) @ x),
        ),
    ],
    ids=["F for Fbar", "flipped sign", "no Hessian", "one factor", "flipped bias"],
)
@pytest.mark.long
def test_wrong_formulas_disagree(name, formula):
    assert check(name, formula=formula).verdict == Verdict.DISAGREES


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["1 descent, quadratic", "2 exact form, quadratic", "3 interference, box"]
)
def test_right_formulas_are_seldom_rejected_and_errors_are_honest(name):
    found = [check(name, key=seed, samples=4000) for seed in range(400)]
    rejected = sum(f.verdict == Verdict.DISAGREES for f in found)
    assert rejected <= stats.binom.ppf(0.999, len(found), 0.001)
    scores = [np.ravel((f.measured - f.predicted) / f.standard_error)[0] for f in found]
    assert np.std(scores) == pytest.approx(1, abs=4 / np.sqrt(2 * len(found)))


def test_few_samples_cannot_tell():
    assert (
        check("1 descent, quadratic", samples=2000).verdict == Verdict.TOO_FEW_SAMPLES
    )
    assert check("1 descent, quadratic", nu=1e6).verdict == Verdict.TOO_FEW_SAMPLES


@pytest.mark.slow
def test_a_check_maps_over_a_grid():
    noises = jnp.array([0.03, 0.5])
    grid = jax.vmap(lambda s: cases.SWEEPS["4 noise"].check(s, samples=100_000))(noises)
    assert grid.message.tolist() == ["agrees", "disagrees"]


def awkward(kind, x):
    return cases.quadratic(x) + jnp.select(
        [kind == 0, kind == 1, kind == 2],
        [
            jnp.floor(4 * x[0]) / 50,
            jnp.abs(x[0]) / 50,
            jnp.log(kind * x[0] ** (kind == 2) + 1e-3),
        ],
        0,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, verdict",
    [
        (0, Verdict.NOT_DIFFERENTIABLE),
        (1, Verdict.NOT_DIFFERENTIABLE),
        (2, Verdict.NOT_FINITE),
        (3, Verdict.AGREES),
    ],
    ids=["jumps", "a kink", "NaN", "smooth"],
)
def test_awkward_functions_never_agree(kind, verdict):
    fun = jax.tree_util.Partial(awkward, kind)
    assert (
        theory.check_variance(fun, [0, 0], sigma=0.05, samples=100_000).verdict
        == verdict
    )


def test_a_function_without_derivatives_is_named():
    def fun(x):
        return jax.pure_callback(
            np.sum, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential"
        )

    with pytest.raises(TypeError, match="not differentiable"):
        theory.check_descent(fun, [0, 0])


@pytest.mark.parametrize("name, limit", [("2 variance", 0.35), ("4 noise", 0.14)])
@pytest.mark.long
def test_sweeps_find_order_two_and_the_range(name, limit):
    case = cases.SWEEPS[name]
    found = theory.sweep(lambda s: case.check(s, samples=SAMPLES), case.grid)
    assert found.order == pytest.approx(2, abs=0.4)
    assert found.holds[0] == case.grid[0] and 0.7 * limit < found.holds[1] < 1.1 * limit


@pytree
class Dice:
    def sampler(self):
        def sample(stream, step):
            return 1000 + (step % 2 + step // 512 % 2).astype("float32")

        return sample

    def conclude(self, found):
        return found


@pytest.mark.slow
def test_moments_stay_accurate_over_a_billion_samples():
    found = engine.measure(
        Dice(), engine.Sampling.of(0, 10**9 + 512 * 3, 1, False, None)
    )
    assert found.samples == pytest.approx(10**9 + 512 * 3, rel=1e-7)
    assert (found.mean, found.variance) == pytest.approx((1001, 0.5), abs=1e-5)


def _bowl(x):
    return ((x - 1) ** 2).sum()


@pytest.mark.slow
@pytest.mark.skipif(jax.config.jax_enable_x64, reason="needs float32")
@pytest.mark.parametrize("sigma, far", [(1e-20, 0), (1e-8, 0), (0.01, 1e6), (1e18, 0)])
def test_rounding_and_overflow_refute_nothing(sigma, far):
    found = theory.check_descent(
        _bowl, np.float32([0.3, 2]) + far, sigma=sigma, mass=1.0
    )
    assert found.verdict == Verdict.LOW_PRECISION and "jax_enable_x64" in found.message
    points = np.float32([[0, 1], [1, 0], [2, 2]]) + far
    found = theory.check_noise(points, [0, 1, 2], noise=min(sigma, 0.01))
    assert found.verdict == (Verdict.AGREES if sigma > 1e-3 else Verdict.LOW_PRECISION)
