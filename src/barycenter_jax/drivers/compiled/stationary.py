"""The conditions of one search's minimum, and how their solution moves with the data.

At a smooth minimum the Lagrangian has no slope within the active constraints and bounds.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base.types import Array
from barycenter_jax.methods.phase import COARSEST
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.objective import TracedObjective

_NEAR = 0.01  # Within this share of its size, x is at a minimum, or on a constraint.
_CONTRACTION = (
    0.01  # Where f is smooth, a Newton step leaves under this share of its gain.
)
_ROUNDINGS = 100  # A change of f by fewer is none.
_DOUBT = 0.01  # the most of a derivative that the Hessian's rounding may change


class Data(NamedTuple):
    """All that a minimum depends on."""

    objective: TracedObjective
    box: Box | None

    def functions(self, x: Array) -> Array:
        """f, the inequalities and the equalities."""
        own, key = self.objective, np.zeros(2, np.uint32)
        value, _, *others = own.program(x, key, own.fixed, own.shared, own.own)
        parts = value[None], *(part for part in others if part is not None)
        return jnp.concatenate(parts).astype(x.dtype)

    def lagrangian(self, x: Array, weights: Array) -> Array:
        return weights @ self.functions(x)

    def weights(self, x: Array, sizes: Array, is_active: Array) -> Array:
        """1, and the multipliers with which the active constraints best balance f."""
        if not len(is_active):
            return jnp.ones(1, x.dtype)
        slopes = jax.jacfwd(self.functions)(x) * sizes
        return jnp.append(1, -slopes[0] @ _inverse(slopes[1:] * is_active[:, None]))

    def active(self, x: Array, sizes: Array) -> Array:
        """The equalities, and the inequalities that push x further than they are from it."""
        if not len(levels := self.functions(x)[1:]):
            return levels > 0
        is_equality = np.arange(len(levels)) >= self.objective.counts.inequalities
        lengths = jnp.linalg.norm(jax.jacfwd(self.functions)(x) * sizes, axis=1)
        distances = -levels / lengths[1:]
        is_near = is_equality | (distances < _NEAR)
        weights = self.weights(x, sizes, is_near)
        bends = jnp.diag(jax.hessian(self.lagrangian)(x, weights)) * sizes**2
        pushes = weights[1:] * lengths[1:] / (lengths[0] + jnp.abs(bends).max())
        least = jnp.maximum(distances, np.finfo(x.dtype).eps ** 0.5)
        return is_equality | is_near & (pushes > least)


def _inverse(normals: Array) -> Array:
    """The pseudo-inverse, whatever the units of each row."""
    lengths = jnp.linalg.norm(jax.lax.stop_gradient(normals), axis=1)
    scales = jnp.where(lengths > 0, 1 / lengths, 0)
    return jnp.linalg.pinv(normals * scales[:, None]) * scales


class Newton(NamedTuple):
    """The conditions made linear at a point. Its matrices are in `units`."""

    units: Array  # of about unit curvature; 0 for a coordinate that is held
    weights: Array  # 1, and the multipliers
    slopes: Array  # the Lagrangian's
    hessian: Array  # likewise
    inverse: Array  # of that, within the tangent space
    crossings: Array  # the steps that change each active constraint by 1, as columns

    @classmethod
    def at(cls, data: Data, x: Array, sizes: Array, is_active: Array) -> Self:
        """`sizes` are those of the coordinates, and 0 where they are held."""
        weights, eye = data.weights(x, sizes, is_active), jnp.eye(len(x), dtype=x.dtype)
        gradient = jax.grad(lambda x: data.lagrangian(x, weights))
        slopes, product = jax.linearize(gradient, x)
        hessian = jax.vmap(product)(eye)
        bends = jnp.abs(jnp.diag(jax.lax.stop_gradient(hessian)))
        units = jnp.where((bends > 0) & (sizes > 0), jax.lax.rsqrt(bends), sizes)
        hessian = jnp.where(sizes[:, None] * sizes > 0, hessian, 0)
        hessian = hessian * units[:, None] * units
        tangent, crossings = eye * (sizes > 0), eye[:, :0]
        if len(is_active):
            normals = jax.jacfwd(data.functions)(x)[1:] * units * is_active[:, None]
            crossings = jnp.asarray(_inverse(normals))
            tangent = tangent - crossings @ normals
        factor = jnp.linalg.cholesky(tangent @ hessian @ tangent + eye - tangent)
        inverse = jax.scipy.linalg.cho_solve((factor, True), tangent)
        return cls(units, weights, slopes, hessian, inverse, crossings)

    def step(self, slopes: Array, levels: Array) -> Array:
        """The move that undoes those changes of the slopes and of the constraints."""
        across = -self.crossings @ levels
        along = -self.inverse @ (slopes * self.units + self.hessian @ across)
        return self.units * (across + along)

    @property
    def move(self) -> Array:
        """Newton's step, which leaves the constraints as the search has met them."""
        return self.step(self.slopes, 0 * self.weights[1:])

    @property
    def gain(self) -> Array:
        """The fall that it promises."""
        return -self.slopes @ self.move / 2


class Minimum(NamedTuple):
    """A search's answer, with the digits that a derivative needs."""

    x: Array
    sides: Array  # -1 or 1 for a coordinate that its lower or upper bound holds
    newton: Newton
    holds: Array  # whether x is a smooth and isolated minimum

    @classmethod
    def near(cls, data: Data, x: Array, x0: Array, is_whole: Any) -> Self:
        """One Newton step finds those digits. A second must find next to nothing."""
        low, high = (False, False)
        if data.box is not None:
            low, high = (
                (x <= data.box.lower) & ~is_whole,
                (x >= data.box.upper) & ~is_whole,
            )
        scales = jnp.maximum(jnp.abs(x), jnp.where(x0 == 0, 1, jnp.abs(x0)))
        sizes = jax.lax.stop_gradient(jnp.where(is_whole | low | high, 0, scales))
        is_active = Data.active(*jax.lax.stop_gradient((data, x)), sizes)
        first = Newton.at(data, x, sizes, is_active)
        newton = Newton.at(data, better := x + first.move, sizes, is_active)

        before, after = (data.lagrangian(y, newton.weights) for y in (x, better))
        size, eps = jnp.abs(before), np.finfo(x.dtype).eps
        terms = jnp.where(sizes > 0, jnp.abs(x) / newton.units, 0).sum()
        rounding = _ROUNDINGS * eps * (size + terms * (jnp.sqrt(size) + eps * terms))
        is_near = (jnp.abs(first.move) <= _NEAR * sizes).all()
        is_near |= first.gain <= COARSEST * size
        is_smooth = after <= before + rounding
        is_smooth &= newton.gain <= _CONTRACTION * first.gain + rounding
        is_isolated = eps * jnp.diag(newton.inverse).max() < _DOUBT
        sides = jnp.where(low & high, -jnp.sign(newton.slopes), 1 * high - 1 * low)
        is_pressed = (sides * newton.slopes * scales <= rounding).all()
        holds = is_near & is_smooth & is_isolated & is_pressed
        newton = jax.tree.map(lambda part: jnp.where(holds, part, 0), newton)
        return cls(jnp.where(holds, better, x), sides, newton, holds)

    def conditions(self, data: Data) -> tuple[Array, Array, Array, Array]:
        """x on the data's bounds; and there the Lagrangian, its slopes and the levels."""
        x = self.x
        if (box := data.box) is not None:
            x = jnp.where(
                self.sides < 0, box.lower, jnp.where(self.sides > 0, box.upper, x)
            )
        value, slopes = jax.value_and_grad(data.lagrangian)(x, self.newton.weights)
        return x, value, slopes, data.functions(x)[1:]
