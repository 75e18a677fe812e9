"""Theorem 4: small noise adds a bias and a variance proportional to its own variance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes
from barycenter_jax.formula import calls
from barycenter_jax.formula.summary import summarize_points, weigh
from barycenter_jax.objective import as_value
from barycenter_jax.theory import engine
from barycenter_jax.theory.verdict import Check, judge


class Effect(NamedTuple):
    bias: jax.Array
    variance: jax.Array


def noise_effect(weights: jax.Array, offsets: jax.Array, strength: jax.Array) -> Effect:
    """For weights p, offsets x - eta and strength nu s."""
    pulls = (strength * weights)[:, None] ** 2 * offsets
    return Effect(-pulls.sum(axis=0), pulls.T @ offsets)


def check_noise(
    points: ArrayLike,
    values: ArrayLike | Callable[[jax.Array], Any],
    *,
    noise: ArrayLike,
    key: Any = 0,
    samples: int = 1_000_000,
    nu: ArrayLike = 1.0,
    formula: Callable[[jax.Array, jax.Array, jax.Array], Any] = noise_effect,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Check:
    """Compares what Gaussian noise on the values does to the barycenter with theorem 4.

    `measured`, `predicted` and `standard_error` each have a `bias` and a `variance`. The
    theorem is an approximation for small noise, and agrees if both are within 5%.

    Args:
      points: Shape (n, d).
      values: Shape (n,), or a JAX function of one point.
      noise: The standard deviation added to each value.
      formula: Maps the weights, the points less their barycenter, and nu * noise to a
        predicted (bias, variance).
      key, samples, nu, progress, mesh: As for `check_descent`.
    """
    checks.check_number("nu", nu, checks.POSITIVE)
    checks.check_number("noise", noise, checks.POSITIVE)
    cloud = jnp.asarray(points) * 1.0
    if cloud.ndim != 2:
        raise ValueError(f"points must have shape (n, d), got {cloud.shape}.")
    if callable(fun := values):
        values = jax.vmap(lambda x: as_value("values", fun(x)))(cloud)
    heights = jnp.asarray(values)
    offsets = cloud - calls.barycenter(cloud, heights, nu)[None]
    run = engine.Run.of(key, samples, max(cloud.size, cloud.shape[1] ** 2), progress, mesh)
    return _check(offsets, heights, nu, noise, run, formula)


@jax.jit(static_argnums=5)
def _check(
    offsets: jax.Array, values: jax.Array, nu: Any, noise: Any, run: engine.Run, formula: Callable
) -> Check:
    dtype = jnp.result_type(offsets, jnp.float32)
    offsets, nu = offsets.astype(dtype), jnp.asarray(nu, dtype)
    sound = jnp.isfinite(values).all()
    values = (values - values.min()).astype(dtype)

    def estimate(errors: jax.Array) -> jax.Array:
        weighing = weigh(values[:, None] + errors, nu)
        return summarize_points(offsets[..., None], weighing, nu, None).mean

    still = estimate(jnp.zeros((1, 1), dtype))

    def sampler(stream: jax.Array, step: jax.Array) -> Effect:
        normals = sampling.normal(stream, step, jnp.arange(1), len(values))[0]
        errors = lanes.materialize((noise * normals).astype(dtype))
        # Opposite errors cancel the first-order term, which would drown the bias.
        a, b = (lanes.materialize(estimate(e) - still) for e in (errors, -errors))
        return Effect((a + b) / 2, (a[:, None] * a[None] + b[:, None] * b[None]) / 2)

    found = engine.moments(sampler, run)
    bias, square = found.mean
    with jax.default_matmul_precision("highest"):
        predicted = Effect(*formula(calls.weights(values, nu), offsets, nu * noise))
    bias_error, square_error = found.standard_error()
    shift = jnp.outer(jnp.abs(bias), bias_error)
    rounding = jnp.finfo(dtype).eps * jnp.sqrt(jnp.diag(square))
    return judge(
        Effect(jnp.where(sound, bias, jnp.nan), square - jnp.outer(bias, bias)),
        predicted,
        Effect(bias_error + rounding, square_error + shift + shift.T),
        exact=False,
        support=jnp.where(nu * noise > 1e3 * jnp.finfo(dtype).eps, found.count, 0),
    )
