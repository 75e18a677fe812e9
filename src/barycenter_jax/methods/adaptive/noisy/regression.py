"""A quadratic, fitted to noisy values by weighted regression.

Lengths are in the curiosity's frame, in which a test point's coordinates are about 1. A value's
variance is the noise's, plus that of a misfit which grows as the cube of its distance.
"""

from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Frame, Points, Scalar, Values, Vector
from barycenter_jax.methods.phase import diagonal

# Above so many dimensions mixed terms take too long to learn, and count as misfit.
_LARGEST_FULL = 15
_NEAR = 1.3  # The misfit is given for points at this distance. Further ones say little.
_NEAREST = (
    0.3  # At the centre too, the misfit is that at this squared share of the distance.
)
_QUARTIC = 0.05  # Far points may miss by this much times the distance's fourth power.
# Values are divided by their usual size. In that unit these are:
_HIGHEST = (
    100  # the most that a value may be, so that an explosion does not decide the fit
)
_FIRST_MISFIT, _LEAST_MISFIT = 0.3, 1e-4
_LEVEL_PRIOR, _SLOPE_PRIOR = (
    1e-4,
    0.1,
)  # precisions; a curvature's follows the dimension
_UNSEEN = 0.02  # A misfit of this share of the noise's variance could not be seen.
_JITTER = 30  # roundings, added to the normal equations' diagonal


def terms(d: int) -> tuple[np.ndarray, ...]:
    """The pairs of coordinates whose products are fitted."""
    return np.triu_indices(d) if d <= _LARGEST_FULL else (np.arange(d),) * 2


@pytree
class Quadratic:
    """A model of f's changes from the centre."""

    slopes: Vector = saved("slopes")
    curvature: Frame = saved("curvature")
    misfit: Scalar = saved("misfit")  # a deviation, or 0 if it is not known

    def blended(self, other: Self, share: Scalar) -> Self:
        """The barycenter of two models, in which `other` has that share of the mass."""
        return type(self)(
            self.slopes + share * (other.slopes - self.slopes),
            self.curvature + share * (other.curvature - self.curvature),
            xp.hypot(xp.sqrt(1 - share) * self.misfit, xp.sqrt(share) * other.misfit),
        )

    def moved(self, step: Vector, change: Frame) -> Self:
        """The same model about the end of `step`, in the frame whose rows are `change`."""
        slopes = self.slopes + lanes.weighted_sum(step, self.curvature)
        back = change.swapaxes(0, 1)
        size = xp.sqrt(xp.mean(xp.sum(change**2, axis=0), axis=0))
        return replace(
            self,
            slopes=lanes.weighted_sum(slopes, back),
            curvature=lanes.matmul(lanes.matmul(change, self.curvature), back),
            misfit=self.misfit * size**3,
        )


class Fit(NamedTuple):
    """A model, with the mean standard errors of its slopes and of its curvatures."""

    model: Quadratic
    slope_error: Scalar
    curvature_error: Scalar


def fit(steps: Points, changes: Values, noise: Scalar, last: Quadratic) -> Fit:
    """Fits the `changes` of f, which are not finite for a point that failed or is missing.

    What the points leave open of the curvature stays as in the `last` model.
    """
    d, usable = steps.shape[1], xp.isfinite(changes) & xp.isfinite(steps).all(axis=1)
    steps = xp.where(usable[:, None], xp.clip(steps, -1e3, 1e3), 0)
    far = lanes.total(steps**2, axis=1) / (d * _NEAR**2)
    cubic, nearness = xp.maximum(far, _NEAREST) ** 3, usable / (1 + far**3)
    unit = _usual_size(xp.where(usable, changes, 0), nearness) + noise
    changes = xp.where(usable, xp.minimum(changes / unit, _HIGHEST), 0)
    noise, misfit = (
        noise / unit,
        xp.where(last.misfit > 0, last.misfit / unit, _FIRST_MISFIT),
    )
    quartic = xp.where(far > 1, _QUARTIC * far**2, _LEAST_MISFIT)
    weights = usable / (
        noise**2 + xp.minimum(misfit, _HIGHEST) ** 2 * cubic + quartic**2
    )

    first, second = terms(d)
    halves = np.where(first == second, 0.5, 1).astype(steps.dtype)[:, None]
    products = steps[:, first] * steps[:, second] * halves
    features = xp.concatenate([xp.ones_like(steps[:, :1]), steps, products], axis=1)
    known = xp.clip(last.curvature[first, second] / unit, -_HIGHEST, _HIGHEST)
    # In units of each value's deviation, from here on.
    roots = xp.sqrt(weights)
    misses = roots * (changes - xp.sum(products * known, axis=1))
    design = lanes.materialize(roots[:, None] * features)
    gram = lanes.matmul(design.swapaxes(0, 1), design)
    prior = [_LEVEL_PRIOR, *[_SLOPE_PRIOR] * d, *np.where(first == second, d, 2 * d**2)]
    jitter = _JITTER * np.finfo(steps.dtype).eps * gram.diagonal().T
    covariance = lanes.stacked(
        xp.inv, gram + diagonal(np.array(prior, steps.dtype)[:, None] + jitter)
    )
    influence = lanes.matmul(design, covariance)
    found = lanes.weighted_sum(misses, influence)

    # The scatter near the centre, less the noise, is the misfit.
    residuals = xp.where(usable, (misses - xp.sum(design * found, axis=1)) / roots, 0)
    freedom = nearness * xp.maximum(1 - xp.sum(influence * design, axis=1), 0.05)
    total = xp.sum(freedom, axis=0)
    excess = xp.sum(nearness * residuals**2, axis=0) - total * noise**2
    excess = xp.maximum(excess, total * (_UNSEEN * noise**2 + _LEAST_MISFIT**2))
    misfit = xp.sqrt(excess / xp.sum(freedom * cubic, axis=0))

    places = np.full((d, d), len(first))
    places[first, second] = places[second, first] = np.arange(len(first))
    curvature = xp.concatenate([known + found[d + 1 :], 0 * known[:1]])[places]
    errors = unit * xp.sqrt(xp.abs(covariance.diagonal().T))
    return Fit(
        Quadratic(unit * found[1 : d + 1], unit * curvature, unit * misfit),
        xp.mean(errors[1 : d + 1]),
        xp.mean(errors[d + 1 + places.diagonal()]),
    )


def _usual_size(changes: Values, nearness: Values) -> Scalar:
    """Twice the geometric mean of the changes near by, which an outlier hardly moves."""
    weights = xp.where(changes != 0, nearness, 0)
    logs = xp.log(xp.where(changes != 0, xp.abs(changes), 1))
    return 2 * xp.exp(xp.sum(weights * logs, axis=0) / xp.sum(weights, axis=0))
