"""Making a frame conjugate, with the uncertainty of each new row's curvature."""

from typing import Any, NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.phase import diagonal
from barycenter_jax.methods.errors.pattern import Reading

AMPLIFIED = 3  # the noise of a second difference, over that of a value
# A curvature of so many times its uncertainty is good enough to take out of other rows.
USABLE = 4


class Conjugate(NamedTuple):
    """New rows, as combinations of the frame's."""

    weights: Array  # (rows, rows, lanes)
    curvatures: Array  # (rows, lanes)
    uncertainties: Array  # by how much those may be wrong
    least_uncertainties: Array  # were the frame conjugate already

    @classmethod
    def of(cls, reading: Reading, noise: Array) -> Self:
        """Symmetric Gaussian elimination, which passes over a pivot that is in doubt."""
        d, excess, bends = len(reading.slopes), xp.abs(reading.excess), reading.bends
        # A gain g above the floor of a bent valley makes f curve along it by about
        # sqrt(2 g excess). That can pass for the curvature only where the excess leads.
        gains = xp.where(bends > 0, reading.slopes * (reading.slopes / bends), 0) / 2
        aside = xp.sqrt(2 * (gains.sum(axis=0) - gains)) * xp.sqrt(excess)
        left = xp.abs(reading.sixth) + aside * xp.fmin(excess / xp.abs(bends), 1)

        def uncertainties(weights: Array) -> Array:
            # Terms of higher order stay in the mixed differences, so they come in by pairs.
            sizes = xp.abs(weights)
            pairs = xp.sum(sizes * excess, axis=1) * (sizes.sum(axis=1) - 1)
            return AMPLIFIED * noise * xp.sum(sizes**2, axis=1) + 2 * pairs + left

        def eliminate(row: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            weights, curvature = carry
            pivot, is_other = curvature[row, row], (np.arange(d) != row)[:, None]
            acts = (pivot > USABLE * uncertainties(weights)[row]) & is_other
            shares = xp.where(acts, curvature[row] / pivot, 0)
            curvature = curvature - shares[:, None] * curvature[row]
            curvature = curvature - shares[None] * curvature[:, row][:, None]
            return weights - shares[:, None] * weights[row], curvature

        first = diagonal(xp.ones_like(excess)), reading.curvature
        weights, curvature = xp.fori_loop(d, eliminate, varying_like(first, reading))
        found = lanes.materialize(uncertainties(weights))
        return cls(weights, curvature.diagonal().T, found, AMPLIFIED * noise + left)
