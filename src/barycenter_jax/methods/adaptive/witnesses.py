"""What backs a claim, beside the poll.

A local run has measured the curvature along conjugate rows. A population has only stopped, as
it also does on a ridge or in a long valley. So a second one starts aside, and must come back.
"""

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Flag, Integer, Vector
from barycenter_jax.methods.phase import End, Handover
from barycenter_jax.problem.domain import Domain

NEEDED = 2  # populations in a row that settle at one value. A local run counts as both.
_ASIDE = 0.2  # The second starts at least this share of a basin's width away,
_BACK = 0.03  # and has come back within this share of that distance.


def after(
    count: Integer, end: Integer, local: Flag, population: Flag, gains: Flag
) -> Integer:
    """The count once a phase has ended. The flags say which it was, and whether it `gains`."""
    new = xp.where(local, NEEDED, xp.where(gains, 1, count + 1))
    is_witness = (local | population) & (end == End.CONVERGED.value)
    return xp.where(is_witness, new, count * (end != End.STUCK.value))


def start_aside(
    polled: Handover, basin: Vector, turn: Integer, domain: Domain
) -> Handover:
    """The handover for a population that is to confirm the point. Each `turn` has another."""
    x, widths, is_real = polled.x, polled.widths, domain.is_real(polled.x)
    if polled.best_x is not None:  # In more dimensions, nothing has measured a basin.
        widths = xp.where(is_real, xp.maximum(_ASIDE * basin, widths), widths)
    angles = np.arange(1, len(x) + 1, dtype=x.dtype)[:, None] * turn.astype(x.dtype)
    move = xp.where(is_real, xp.of(angles).cos(angles) * widths, 0)
    start = replace(
        Handover.at(domain.nearest(x + move), widths, polled.frame is not None),
        rounding_error=polled.rounding_error,
        precision=polled.precision,
        terms=polled.terms,
        varied=polled.varied,
        bars=polled.bars,
        first=polled.first,
        is_rough=polled.is_rough,
    )
    if start.best_x is None:
        return start
    best_value = start.best_value if domain.kinds else polled.value
    return replace(start, best_value=best_value, best_x=x, vicinity=_BACK * widths)
