"""Theorem 3: a complex nu discounts steep regions, once for each dimension."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax.base import checks, lanes
from barycenter_jax.base.precision import full_products
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.base.types import Array, Key, Objective
from barycenter_jax.formula.summary import weigh
from barycenter_jax.theory import engine
from barycenter_jax.theory.step import ClassicStep
from barycenter_jax.theory.verdict import Check, Sides, judge, support


def gaussian_discount(nu: Array, gradient: Array, covariance: Array) -> Array:
    """exp(-b^2 g' Sigma g / 2), for nu = a + ib."""
    return jnp.exp(-(nu.imag**2) * (gradient @ covariance @ gradient) / 2)


def box_discount(nu: Array, gradient: Array, half_width: Array) -> Array:
    """The product over k of (a / |nu|) sqrt(1 + sin^2(b g_k h) / sinh^2(a g_k h))."""
    rise = jnp.maximum(jnp.abs(gradient * half_width), 1e-15 / nu.real)
    ripple = jnp.sin(nu.imag * rise) / jnp.sinh(nu.real * rise)
    return jnp.prod(nu.real / jnp.abs(nu) * jnp.sqrt(1 + ripple**2))


def check_interference(
    fun: Objective,
    x: PyTree,
    *,
    nu: ArrayLike,
    key: Key = 0,
    samples: int = 1_000_000,
    sigma: PyTree = None,
    covariance: ArrayLike | None = None,
    half_width: PyTree = None,
    formula: Callable[[Array, Array, Array], Array] | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Check:
    """Compares the coherence `|E w| / E |w|` of a cloud around `x` with theorem 3.

    The cloud is Gaussian, or a uniform box if `half_width` is given. The prediction uses
    the gradient at `x`. It is tested as exact where `fun` is linear over the cloud, and
    to within 5% elsewhere. `formula` takes nu, that gradient, and the covariance or the
    half widths. The other arguments are those of `check_descent`.

    >>> check_interference(lambda x: 3 * x[0], [0.0], nu=1 + 1j, sigma=0.2).message
    'agrees'

    Returns:
      A `Check` of the coherence.
    """
    checks.check_number("nu", nu, checks.TEMPERATURE)
    is_box = half_width is not None
    if is_box and (sigma is not None or covariance is not None):
        raise ValueError(
            "Give half_width for a box, or else sigma or covariance; got both."
        )
    checks.check_values("half_width", half_width, checks.POSITIVE)
    formula = formula or (box_discount if is_box else gaussian_discount)
    search = ClassicStep.of(
        fun, x, formula, nu + 0j, half_width if is_box else sigma, covariance
    )
    run = engine.Sampling.of(key, samples, len(search.x), progress, mesh)
    found, is_linear = engine.measure(_Interference(search, is_box), run)
    return judge(
        found,
        exact=is_linear,
        rounding=search.rounding(),
        smooth=search.is_smooth(1, is_box),
    )


@pytree
class _Interference:
    search: ClassicStep
    is_box: bool = static()

    @property
    def widths(self) -> Array:
        return self.search.rule.sigma_at(jnp.int32(0))

    @property
    def gradient(self) -> Array:
        return self.search.function.gradient(jnp.zeros_like(self.search.x))

    def sampler(self) -> engine.Sampler:
        search, widths, gradient = self.search, self.widths, self.gradient
        nu, level = search.rule.nu, search.function.value(jnp.zeros_like(search.x))

        def sample(stream: Array, step: Array) -> tuple[Array, ...]:
            z = search.curiosity(stream, step)
            z = widths * jax.lax.erf(z / widths / 2**0.5) if self.is_box else z
            values = lanes.materialize(lanes.each(search.function.value, z))
            # The library weighs each point against the centre.
            pair = weigh(jnp.stack([jnp.full_like(values, level), values]), nu)
            size = pair.moduli[1] / pair.moduli[0]
            size = jnp.where(jnp.isfinite(values), size, jnp.nan)
            wave = size * pair.turns[1] * pair.turns[0].conj()  # type: ignore[index]
            parts = lanes.materialize(jnp.stack([wave.real, wave.imag, size]))
            bend = values - level - jnp.sum(gradient[:, None] * z, axis=0)
            return parts, parts[:, None] * parts[None], bend

        return sample

    def conclude(self, found: engine.Moments) -> tuple[Sides, Array]:
        """The two sides, and whether the function is linear over the cloud."""
        search, nu = self.search, self.search.rule.nu[0]
        (real, imaginary, size), products, bend = found.mean
        length = jnp.hypot(real, imaginary)
        measured = length / size
        with full_products():
            # The delta method. The ratio is homogeneous, so its linear part has mean 0.
            linear = jnp.stack([real / length, imaginary / length, -measured]) / size
            variance = jnp.maximum(linear @ products @ linear, 0)
            extent = self.widths[:, 0] if self.is_box else search.covariance
            predicted = search.formula(nu, self.gradient, extent)
        error = jnp.sqrt(variance / (found.samples - 1))
        # A modulus near 0 is not normally distributed.
        resolved = jnp.maximum(measured, predicted) > 6 * error
        weighty = support(found.samples, size, found.variance[0][2])
        is_linear = abs(nu) * jnp.sqrt(bend**2 + found.variance[2]) < 1e-5
        sides = Sides(measured, predicted, error, jnp.where(resolved, weighty, 0))
        return sides, is_linear
