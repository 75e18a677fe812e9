"""Looking for finite values while all fail: the reach, a factor on sigma, is varied."""

from barycenter_jax.base import xp
from barycenter_jax.base.types import Flag, Scalar

_GROWTH = 1.3  # slow enough that no shell around the estimate is skipped
_FURTHEST, _AGAIN = 1e6, 2  # A sweep that found nothing by then starts again, near by.
_NEAREST, _HASTE = 1e-12, 3
_WIDEST_SWING = 1e3


def widen(reach: Scalar) -> Scalar:
    """The next reach while nothing finite has been found."""
    return xp.where(reach > _FURTHEST, _AGAIN, reach * _GROWTH)


def _alternate(reach: Scalar) -> Scalar:
    """The next reach, narrower and wider in turn: x may lie in a thin region, or in a hole."""
    turned = xp.where(reach < 1, 1 / reach, 1 / (_GROWTH * reach))
    return xp.where(reach > _WIDEST_SWING, 1, turned)


def _sweep(reach: Scalar) -> Scalar:
    """The next reach, as in `widen`; but past the furthest it starts again from far below."""
    wider = xp.where(reach < 1, _HASTE * reach, _GROWTH * reach)
    return xp.where(reach > _FURTHEST, _NEAREST, wider)


def ends_sweep(reach: Scalar) -> Flag:
    """Whether every width has been tried, if this one finds nothing either."""
    return (reach < 1) & (_sweep(reach) >= 1)


def next_reach(reach: Scalar, has_found: Flag) -> Scalar:
    """The next reach after a population failed, by whether anything was ever finite."""
    return xp.where(has_found, _alternate(reach), _sweep(reach))
