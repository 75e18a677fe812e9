"""A quadratic model of the objective, fitted to one search's latest evaluations."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

LARGEST_FULL, LARGEST_DIAGONAL = 20, 100
RANKED = 15  # how many of the latest points the model must rank well
_KEPT_SHARE = 0.75  # The worst points would bend the model where it matters least.
_SURPLUS = 1.1  # points needed for each term

_dot = functools.partial(jnp.matmul, precision="highest")


class Model(NamedTuple):
    """unit * (gradient'z + z'Hz / 2), up to a constant, for whitened points z."""

    gradient: jax.Array
    hessian: jax.Array
    unit: jax.Array
    misfit: jax.Array  # the residual, relative to the values' own scatter
    agreement: jax.Array  # Kendall's tau between model and truth on the latest points
    full: jax.Array  # whether there were points enough for every term

    def __call__(self, z: jax.Array) -> jax.Array:
        return jnp.sum(z * (self.gradient[None] + _dot(z, self.hessian) / 2), axis=1)


def _pairs(dimension: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dimension if dimension <= LARGEST_FULL else 0, 1)


def terms(dimension: int) -> int:
    return 2 * dimension + 1 + len(_pairs(dimension)[0])


def kendall_tau(a: jax.Array, b: jax.Array, usable: jax.Array) -> jax.Array:
    both = usable[:, None] & usable[None] & ~jnp.eye(len(a), dtype=bool)
    concord = jnp.sign(a[:, None] - a[None]) * jnp.sign(b[:, None] - b[None])
    return jnp.where(both, concord, 0).sum() / jnp.maximum(both.sum(dtype=a.dtype), 1)


def fit(z: jax.Array, values: jax.Array) -> Model:
    """Weighted least squares on (n, d) points, newest first; inf marks an empty row.

    The model is linear, then round, then diagonal, then full, as points allow.
    """
    d, (left, right), dtype = z.shape[1], _pairs(z.shape[1]), z.dtype
    usable = jnp.isfinite(values) & (jnp.abs(z).max(axis=1) < 1e8)
    z, values = jnp.where(usable[:, None], z, 0), jnp.where(usable, values, jnp.inf)
    count = usable.sum(dtype=dtype)
    kept = jnp.maximum(_KEPT_SHARE * count, jnp.minimum(count, _SURPLUS * terms(d) + 1))
    rank = jnp.sum(values[None] < values[:, None], axis=1, dtype=dtype)
    used = usable & (rank < kept)
    least = values.min()
    unit = jnp.where(usable & (2 * rank <= count), values - least, 0).max()
    unit = jnp.where(unit > 0, unit, 1)
    heights = jnp.where(usable, jnp.minimum((values - least) / unit, 1e12), 0)
    weights = jnp.where(used, 1 - 0.95 * rank / kept, 0)

    squares = z * z
    features = jnp.concatenate(
        [
            jnp.ones_like(z[:, :1]),
            z,
            squares.sum(1, keepdims=True),
            squares,
            z[:, left] * z[:, right],
        ],
        axis=1,
    )
    needs = np.repeat([0, d + 2, 2 * d + 1, terms(d)], [d + 1, 1, d, len(left)])
    allowed = count >= _SURPLUS * needs.astype(dtype) + 1
    design = features * weights[:, None]
    norms = jnp.sqrt(jnp.sum(design**2, axis=0))
    scaling = jnp.where(norms > 0, 1 / norms, 0)
    design *= scaling[None]
    # Terms that the points cannot yet support are held near 0.
    held = jnp.where(allowed, 0, 1e3).astype(dtype)
    gram = _dot(design.T, design) + jnp.diag(held + 100 * jnp.finfo(dtype).eps)
    factor = jax.scipy.linalg.cho_factor(gram)
    solution = jnp.zeros_like(norms)
    for _ in range(2):  # The second pass wins back what the normal equations round off.
        residual = weights * heights - _dot(design, solution)
        solution += jax.scipy.linalg.cho_solve(
            factor, _dot(residual, design) - held * solution
        )
    coefficients = solution * scaling

    errors = heights - _dot(features, coefficients)
    latest = slice(RANKED)
    agreement = kendall_tau((heights - errors)[latest], heights[latest], usable[latest])
    misfit = jnp.linalg.norm(weights * errors) / jnp.linalg.norm(weights * heights)

    _, gradient, round_, diagonal, mixed = jnp.split(
        coefficients, np.cumsum([1, d, 1, d])
    )
    hessian = jnp.diag(round_ + diagonal).at[left, right].set(mixed)
    sound = jnp.isfinite(coefficients).all() & (count >= d + 3)
    return Model(
        jnp.where(sound, gradient, 0),
        jnp.where(sound, hessian + hessian.T, 0),
        unit,
        jnp.where(sound, misfit, jnp.inf),
        jnp.where(sound, agreement, 0),
        sound & allowed[-1],
    )


def minimizer(model: Model, centre: jax.Array, radius: jax.Array) -> jax.Array:
    """The step from `centre` to the model's least point within `radius` of it."""
    curvatures, axes = jnp.linalg.eigh(model.hessian)
    slopes = _dot(model.gradient + _dot(model.hessian, centre), axes)
    enough = jnp.linalg.norm(slopes) / radius
    shifts = jnp.append(0, enough * 0.7 ** jnp.arange(63, -1, -1, dtype=centre.dtype))
    steps = -slopes[None] / (jnp.maximum(curvatures, 0)[None] + shifts[:, None])
    step = steps[jnp.argmax(jnp.linalg.norm(steps, axis=1) <= 1.001 * radius)]
    return _dot(axes, jnp.where(jnp.isfinite(step), step, 0))
