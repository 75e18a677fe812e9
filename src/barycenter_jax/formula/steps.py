"""The weights of a step towards the barycenter that, over many steps, lowers the mean of f.

A nu that suits each population makes all count alike, and so finds a median. So a step is
longer the more its values scatter, beside those of many steps before.
"""

from barycenter_jax.base import xp
from barycenter_jax.base.types import Flag, Integer, Scalar, Values
from barycenter_jax.formula.sample import Sample
from barycenter_jax.formula.summary import weigh

# nu times the values' scatter. Even weights use every value, and make the least noisy step.
STEEPNESS = 0.6
UNKNOWN_NU = 1  # in a state, until two values have differed
_MEMORY = 100  # The usual scatter is that of so many steps.
# A step's own scatter counts for at most so many times that, so a huge value does little harm.
_HIGHEST = 10
# A usual scatter of over so many times a step's own is forgotten, by this power at each step.
_STALE, _HASTE = 30, 0.2


def excess(values: Values, nu: Scalar) -> Values:
    """The barycenter's weights less their mean.

    Mirrored pairs sum to 0, so taking off the even share changes nothing but rounding:
    equal values give exactly no step. It also centres an odd point out.
    """
    weights = weigh(values, nu).moduli
    return (weights - xp.mean(weights)) / xp.maximum(weights.sum(axis=0), 1)


def suited_nu(values: Values, steepness: Scalar | float) -> tuple[Scalar, Flag]:
    """The nu that is so steep over the values' scatter; and whether they have any."""
    sample = Sample.empty(values[0]).added(values)
    scatter = sample.spread / xp.sqrt(sample.count)
    has_scatter = xp.isfinite(steepness / scatter + scatter)
    return xp.where(has_scatter, steepness / scatter, 1), has_scatter


def steady_length(
    values: Values, usual: Scalar, steps: Integer, stale: float = _STALE
) -> tuple[Scalar, Scalar, Scalar]:
    """The step's length, its own nu, and the new `usual` one, after so many `steps`."""
    nu, has_scatter = suited_nu(values, STEEPNESS)
    usual = xp.where(has_scatter, _usual_nu(nu, usual, steps, stale), usual)
    return xp.where(has_scatter, xp.minimum(usual / nu, _HIGHEST), 1), nu, usual


def steady_excess(
    values: Values, usual: Scalar, steps: Integer, stale: float = _STALE
) -> tuple[Values, Scalar]:
    """The excess at the step's length, and the new `usual` nu."""
    length, nu, usual = steady_length(values, usual, steps, stale)
    return length * excess(values, nu), usual


def _usual_nu(nu: Scalar, old: Scalar, steps: Integer, stale: float) -> Scalar:
    """The nu of the root mean square scatter over many steps, with this step's `nu`."""
    old = xp.where(old == UNKNOWN_NU, nu, old)
    share = 1 / xp.minimum(steps + 1, _MEMORY).astype(nu.dtype)
    # A scatter that rests on few steps is given up sooner. Later, a step at most halves it.
    most = xp.maximum(stale / (share * _MEMORY), 1)
    haste = xp.clip(2 * share, _HASTE, 1)
    old = old / xp.maximum(xp.minimum(most * old / nu, 1) ** haste, 1 / 2 - share)
    return old / xp.sqrt(1 - share + share * xp.minimum(old / nu, _HIGHEST) ** 2)
