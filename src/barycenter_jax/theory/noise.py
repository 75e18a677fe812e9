"""Theorem 4: small noise adds a bias and a variance proportional to its own variance."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes
from barycenter_jax.base.leaves import Partitioned
from barycenter_jax.base.precision import full_products, subtract_least
from barycenter_jax.base.pytrees import pytree
from barycenter_jax.base.types import Key
from barycenter_jax.formula import calls
from barycenter_jax.formula.summary import summarize_points, weigh
from barycenter_jax.problem.returns import call_traced
from barycenter_jax.theory import engine
from barycenter_jax.theory.verdict import Check, Sides, centred, judge

_FELT = 80  # A point whose nu f is further above the least has no weight.
_MARGIN = 100  # roundings of nu f that the noise must exceed


class Effect(NamedTuple):
    bias: jax.Array
    variance: jax.Array


def noise_effect(weights: jax.Array, offsets: jax.Array, strength: jax.Array) -> Effect:
    """For weights p, offsets x - eta and strength nu s."""
    pulls = (strength * weights)[:, None] ** 2 * offsets
    return Effect(-pulls.sum(axis=0), pulls.T @ offsets)


def check_noise(
    points: ArrayLike | Sequence[Any],
    values: ArrayLike | Sequence[float] | Callable[[jax.Array], Any],
    *,
    noise: ArrayLike,
    key: Key = 0,
    samples: int = 1_000_000,
    nu: ArrayLike = 1.0,
    formula: Callable[[jax.Array, jax.Array, jax.Array], Any] = noise_effect,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Check:
    """Compares what Gaussian noise on the values does to the barycenter with theorem 4.

    `measured`, `predicted` and `standard_error` each have a `bias` and a `variance`. The
    theorem is an approximation for small noise, and agrees if both are within 5%.
    Other arguments are those of `check_descent`.

    >>> check_noise([[0.0], [1.0]], [0.0, 1.0], noise=0.1).message
    'agrees'

    Args:
      points: Shape (n, d).
      values: Shape (n,), or a JAX function of one point.
      noise: The standard deviation added to each value.
      formula: Maps the weights, the points less their barycenter, and nu * noise to a
        predicted (bias, variance).

    Returns:
      A `Check` of both.
    """
    checks.check_number("nu", nu, checks.POSITIVE)
    checks.check_number("noise", noise, checks.POSITIVE)
    cloud = jnp.asarray(points)
    if cloud.ndim != 2:
        raise ValueError(f"points must have shape (n, d), got {cloud.shape}.")
    if not callable(values) and np.shape(values) != cloud.shape[:1]:
        raise ValueError(
            f"values must have shape {cloud.shape[:1]}, got {np.shape(values)}."
        )
    given = Partitioned.of(
        (
            values if callable(values) else jnp.asarray(subtract_least(values)[0]),
            formula,
        )
    )
    run = engine.Sampling.of(
        key, samples, max(cloud.size, cloud.shape[1] ** 2), progress, mesh
    )
    found, rounding = engine.measure(_Noise(cloud, given, nu, noise), run)
    return judge(found, exact=False, rounding=rounding)


@pytree
class _Noise:
    points: jax.Array
    given: Partitioned  # the values or their function, and the formula
    nu: Any
    noise: Any

    @full_products()
    def cloud(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The points less their barycenter, the values less their least, and nu."""
        dtype = jnp.promote_types((self.points * 1.0).dtype, jnp.float32)
        points, nu = self.points.astype(dtype), jnp.asarray(self.nu, dtype)
        values = self.given.unpack()[0]
        if callable(values):
            values = jax.vmap(functools.partial(call_traced, "values", values))(points)
        offsets = points - calls.barycenter(points, values, nu)[None]
        # Far from the origin, the first barycenter is rounded by more than the bias.
        offsets -= calls.barycenter(offsets, values, nu)[None]
        return offsets, (values - values.min()).astype(dtype), nu

    def sampler(self) -> engine.Sampler:
        offsets, values, nu = self.cloud()

        def estimate(errors: jax.Array) -> jax.Array:
            weighing = weigh(values[:, None] + errors, nu)
            return summarize_points(offsets[..., None], weighing, nu, None).mean

        still = estimate(jnp.zeros((1, 1), nu.dtype))

        def sample(stream: jax.Array, step: jax.Array) -> Effect:
            normals = sampling.normal(stream, step, jnp.arange(1), len(values))[0]
            errors = (self.noise * normals).astype(nu.dtype)
            # Opposite errors cancel the first-order term, which would drown the bias.
            a, b = (lanes.materialize(estimate(e) - still) for e in (errors, -errors))
            squares = a[:, None] * a[None] + b[:, None] * b[None]
            return Effect((a + b) / 2, squares / 2)

        return sample

    def conclude(self, found: engine.Moments) -> tuple[Sides, jax.Array]:
        """The two sides, and the relative error that rounding could explain."""
        offsets, values, nu = self.cloud()
        formula, strength = self.given.unpack()[1], nu * self.noise
        with full_products():
            predicted = Effect(*formula(calls.weights(values, nu), offsets, strength))
        bias, square = found.mean
        bias_error, square_error = found.standard_error()
        variance, variance_error = centred(square, square_error, bias, bias_error)
        eps = jnp.finfo(nu.dtype).eps
        sides = Sides(
            Effect(jnp.where(jnp.isfinite(values).all(), bias, jnp.nan), variance),
            predicted,
            Effect(bias_error + eps * jnp.sqrt(jnp.diag(square)), variance_error),
            found.samples,
        )
        # The bias is of second order in the noise, and so is all that rounding leaves of it.
        felt = jnp.where(jnp.isfinite(values), jnp.minimum(nu * values, _FELT), 0).max()
        rounding = (
            jnp.minimum(eps / strength**2, 1 / 2)
            + _MARGIN * eps * (1 + felt) / strength
        )
        return sides, rounding
