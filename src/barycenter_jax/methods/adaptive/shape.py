"""The curiosity's shape: a factor F of its covariance, so that a step is z F.

F is updated by multiplication, as in MA-ES (Beyer and Sendhoff, 2017): no
eigendecomposition is needed, and float32 holds the square of the condition number that a
covariance would. Each update keeps the mean variance at 1, and hands back the scale that
it took out.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.methods.adaptive.step_size import extend

LARGEST_FULL = 200  # Beyond it, d^2 numbers take longer to learn than a budget lasts.
_GAIN = 2.8  # CMA-ES has 2; evenly spread draws bear more
_DIAGONAL_SHARE = (
    0.35  # of a diagonal shape's rate; more would disturb the correlations
)
_HEAVIEST_PENALTY = 2


class Rates(NamedTuple):
    """Learning rates for one population."""

    path: jax.Array
    rank_one: jax.Array
    rank_mu: jax.Array
    diagonal: jax.Array  # a further rate on the whitened variances, as there are only d
    penalty: jax.Array  # the worst points' total weight, where the best have 1


def _rates(
    d: int, freedom: tuple[float, float], size: jax.Array, mass: jax.Array
) -> Rates:
    """CMA-ES's defaults, where `mass` populations of that effective size count as one.

    `freedom` is about how many numbers the rank-one and rank-mu updates must learn.
    """
    pooled = size * mass
    path = (4 + pooled / d) / (d + 4 + 2 * pooled / d)
    evidence = pooled + 1 / pooled - 1.75
    rank_one = _GAIN / (freedom[0] + pooled)
    rank_mu = jnp.minimum(_GAIN * evidence / (freedom[1] + pooled), 1 - rank_one)
    separable = jnp.minimum(2 * evidence / (3 * (d + 2) + pooled), 1)
    diagonal = _DIAGONAL_SHARE * jnp.maximum(separable - rank_mu, 0)
    penalty = jnp.minimum(1 + rank_one / rank_mu, _HEAVIEST_PENALTY)
    return Rates(path / mass, rank_one / mass, rank_mu / mass, diagonal / mass, penalty)


class Moments(NamedTuple):
    """Sums over a population, with weights c that favour some draws and oppose others."""

    squares: jax.Array  # sum c z^2
    products: jax.Array | None  # sum c z' (z F)


def _growth(change: jax.Array) -> jax.Array:
    """The factor on a deviation whose variance changes by that share, within reason."""
    return jnp.exp(jnp.clip(change, -1, 1) / 2)


@pytree
class Full:
    factor: jax.Array = saved("shape/factor")  # (d, d, lanes)
    path: jax.Array = saved("shape/path")

    def color(self, normals: jax.Array) -> jax.Array:
        return lanes.matmul(normals, self.factor)

    def whiten(self, steps: jax.Array) -> jax.Array:
        """The draws that give these steps."""
        return lanes.matmul(steps, lanes.each(jnp.linalg.inv, self.factor))

    def deviations(self) -> jax.Array:
        return jnp.sqrt(jnp.sum(self.factor**2, axis=0))

    def rates(self, size: jax.Array, mass: jax.Array) -> Rates:
        d = len(self.path)
        rate = _rates(d, ((d + 1.3) ** 2, (d + 2) ** 2), size, mass)
        # A penalized direction must shrink, not vanish.
        return rate._replace(
            penalty=jnp.minimum(rate.penalty, 1.5 / (d * rate.rank_mu))
        )

    def moments(
        self, normals: jax.Array, steps: jax.Array, weights: jax.Array
    ) -> Moments:
        weighted = weights[:, None] * normals
        products = lanes.matmul(weighted.swapaxes(0, 1), steps)
        return Moments(jnp.sum(weighted * normals, axis=0), products)

    def adapted(
        self, step: jax.Array, sums: Moments, rate: Rates
    ) -> tuple[Self, jax.Array]:
        """F <- (I + (rank-one + rank-mu terms) / 2) F."""
        path = extend(self.path, step, rate.path)
        level = jnp.mean(sums.squares, axis=0)
        keep = _growth(rate.diagonal * (sums.squares - level))
        keep -= (rate.rank_one + rate.rank_mu * level) / 2
        along = (rate.rank_one / 2 * path)[:, None] * self.color(path[None])
        factor = lanes.materialize(keep)[:, None] * self.factor + along
        factor = lanes.materialize(
            factor + (rate.rank_mu / 2)[None, None] * sums.products
        )
        scale = jnp.sqrt(jnp.mean(jnp.sum(factor**2, axis=0), axis=0))
        return type(self)(factor / scale, path), scale


@pytree
class Diagonal:
    factor: jax.Array = saved("shape/diagonal")  # (d, lanes)
    path: jax.Array = saved("shape/path")

    def color(self, normals: jax.Array) -> jax.Array:
        return normals * self.factor[None]

    def whiten(self, steps: jax.Array) -> jax.Array:
        return steps / self.factor[None]

    def deviations(self) -> jax.Array:
        return self.factor

    def rates(self, size: jax.Array, mass: jax.Array) -> Rates:
        d = len(self.path)
        return _rates(d, (3 * (d + 2),) * 2, size, mass)

    def moments(
        self, normals: jax.Array, steps: jax.Array, weights: jax.Array
    ) -> Moments:
        return Moments(jnp.sum(weights[:, None] * normals**2, axis=0), None)

    def adapted(
        self, step: jax.Array, sums: Moments, rate: Rates
    ) -> tuple[Self, jax.Array]:
        path = extend(self.path, step, rate.path)
        uneven = sums.squares - jnp.mean(sums.squares, axis=0)
        factor = self.factor * _growth(
            rate.rank_one * (path**2 - 1) + rate.rank_mu * uneven
        )
        scale = jnp.sqrt(jnp.mean(factor**2, axis=0))
        return type(self)(factor / scale, path), scale


Shape = Full | Diagonal


def round_like(x: jax.Array) -> Shape:
    """The shape of a ball, for vectors like (d, lanes)."""
    if len(x) > LARGEST_FULL:
        return Diagonal(jnp.ones_like(x), jnp.zeros_like(x))
    identity = jnp.eye(len(x), dtype=x.dtype)[..., None] * jnp.ones_like(x)[None]
    return Full(identity, jnp.zeros_like(x))
