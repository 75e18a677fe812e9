"""A quadratic, fitted to noisy values by weighted regression.

Lengths are in the curiosity's frame, in which a test point's coordinates are about 1. A value's
variance is the noise's, plus that of a misfit which grows as the cube of its distance.
"""

from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Array, Frame, Points, Scalar, Values, Vector
from barycenter_jax.methods.phase import diagonal
from barycenter_jax.methods.quadratic import JITTER

# Above so many dimensions mixed terms take too long to learn, and count as misfit.
_LARGEST_FULL = 15
_NEAR = 1.3  # The misfit is given for points at this distance. Further ones say little.
# At the centre too, the misfit is that at this squared share of the distance.
_NEAREST = 0.3
_FURTHEST = 1e3  # A point beyond so many times that distance is left out.
_QUARTIC = 0.05  # Far points may miss by this much times the distance's fourth power.
# Values are divided by their usual size. In that unit these are:
# The most that a value may be, so that an explosion does not decide the fit.
_HIGHEST = 100
_FIRST_MISFIT, _LEAST_MISFIT = 0.3, 1e-4
# Precisions; a curvature's follows the dimension.
_LEVEL_PRIOR, _SLOPE_PRIOR = 1e-4, 0.1
_UNSEEN = 0.02  # A misfit of this share of the noise's variance could not be seen.


def terms(d: int) -> tuple[np.ndarray, ...]:
    """The pairs of coordinates whose products are fitted: the squares, and then mixed ones."""
    mixed = np.tril_indices(d if d <= _LARGEST_FULL else 0, -1)
    return tuple(np.concatenate([np.arange(d), side]) for side in mixed)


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


def fit(
    offsets: Points, inverse: Frame, changes: Values, noise: Scalar, last: Quadratic
) -> Fit:
    """Fits the `changes` of f, which are not finite for a point that failed or is missing.

    The points lie at those `offsets` from the centre, and `inverse` is the frame's.
    What the points leave open of the curvature stays as in the `last` model.
    """
    d, (first, second) = len(inverse), terms(len(inverse))
    # The points lie on the last axis here, which is the long one, and the lanes on the first.
    steps, changes = xp.dot(inverse.T, offsets.T), lanes.materialize(changes.T)
    far = xp.sum(steps**2, axis=1) / (d * _NEAR**2)
    usable = xp.isfinite(changes) & (far < _FURTHEST**2)
    far, changes = xp.where(usable, far, 0), xp.where(usable, changes, 0)
    steps = xp.where(usable[:, None], steps, 0)
    cubic, nearness = _cube(xp.maximum(far, _NEAREST)), usable / (1 + _cube(far))
    unit = _usual_size(changes, nearness) + noise
    misfit = xp.where(
        last.misfit > 0, xp.minimum(last.misfit / unit, _HIGHEST), _FIRST_MISFIT
    )
    noise, quartic = noise / unit, xp.where(far > 1, _QUARTIC * far**2, _LEAST_MISFIT)
    deviations = xp.sqrt(
        noise[:, None] ** 2 + misfit[:, None] ** 2 * cubic + quartic**2
    )

    # Each point's equation is divided by its deviation. Its last entry is its value.
    products = [steps**2 / 2]
    if len(first) > d:
        products += [steps[:, :k] * steps[:, k, None] for k in range(1, d)]
    values = xp.minimum(changes / unit[:, None], _HIGHEST)[:, None]
    rows = xp.concatenate([xp.ones_like(values), steps, *products, values], axis=1)
    rows = lanes.materialize(rows * lanes.materialize(usable / deviations)[:, None])
    gram = xp.dot(rows, rows.swapaxes(1, 2)).transpose(1, 2, 0)[:-1]
    prior = [_LEVEL_PRIOR, *[_SLOPE_PRIOR] * d, *np.where(first == second, d, 2 * d**2)]
    jitter = JITTER * np.finfo(steps.dtype).eps * gram.diagonal().T
    precisions = np.array(prior, steps.dtype)[:, None] + jitter
    known = xp.clip(last.curvature[first, second] / unit, -_HIGHEST, _HIGHEST)
    pulls = gram[:, -1] + precisions * xp.concatenate([0 * gram[: d + 1, 0], known])
    covariance = lanes.inverse_of_positive(gram[:, :-1] + diagonal(precisions))
    found = lanes.weighted_sum(pulls, covariance)
    variances = xp.abs(covariance.diagonal().T)

    # The scatter near the centre, less the noise, is the misfit. The fit has used up some.
    signed = xp.concatenate([found, -xp.ones_like(found[:1])])
    residuals = deviations * xp.dot(signed.T[:, None], rows)[:, 0]
    count = xp.sum(nearness, axis=1)
    used = (
        xp.sum(1 - precisions * variances, axis=0) * xp.sum(nearness**2, axis=1) / count
    )
    scatter = xp.sum(nearness * residuals**2, axis=1) / xp.maximum(
        count - used, count / 20
    )
    excess = xp.maximum(scatter - noise**2, _UNSEEN * noise**2 + _LEAST_MISFIT**2)
    misfit = xp.sqrt(excess * count / xp.sum(nearness * cubic, axis=1))

    places = np.full((d, d), len(first))
    places[first, second] = places[second, first] = np.arange(len(first))
    curvature = xp.concatenate([found[d + 1 :], 0 * known[:1]])[places]
    errors = unit * xp.sqrt(variances)
    return Fit(
        Quadratic(unit * found[1 : d + 1], unit * curvature, unit * misfit),
        xp.mean(errors[1 : d + 1]),
        xp.mean(errors[d + 1 : 2 * d + 1]),
    )


def _cube(x: Array) -> Array:
    return x * x * x  # NumPy's power is far slower.


def _usual_size(changes: Array, nearness: Array) -> Scalar:
    """Twice the geometric mean of the changes near by, which an outlier hardly moves."""
    weights = xp.where(changes != 0, nearness, 0)
    logs = xp.log(xp.where(changes != 0, xp.abs(changes), 1))
    return 2 * xp.exp(xp.sum(weights * logs, axis=1) / xp.sum(weights, axis=1))
