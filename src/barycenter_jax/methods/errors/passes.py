"""What one pass of the survey concludes from its derivatives, and the frame for the next.

A narrow pass has rows that just stand clear of the noise, and finds the Hessian of a smooth
f. A wide pass has rows several errors long, over which many small kinks make a parabola.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.types import Array, Flag, Frame, Mask, Scalar, Vector
from barycenter_jax.methods.phase import Handover, diagonal

from .pattern import Derivatives

AMPLIFIED = 3  # the noise of a second difference, over that of a value
# A curvature of so many times its uncertainty is good enough to take out of other rows.
USABLE = 4
WIDE = 3  # errors in a wide row. Fewer would take in too few kinks.
_CLEARANCE = 200  # A narrow row should bend f by so many times the noise.
# Curvatures of so many times their uncertainty give an error bar to 2.5%, and to 7%. The
# latter must do after the last pass.
_KNOWN, _FAIR = 20, 7
_CENTRED = 0.02  # The centre need not move if it would gain this share of a row's bend.
# At a kink the excess is minus a sixth of the second difference. Half of that counts as one.
_KINKED = 0.08
_FEWEST_GRID_STEPS = 2  # A row is at least so many steps of the grid long.
# The most by which a pass shortens a row, and by which a wide and a narrow one lengthen it.
_SHORTER, _LONGER, _LONGEST = 0.1, 10, 30
_ABOUT = 2.0  # the factor within which a wide row has its bend
_MIXED = 3  # (a + b)^4 has 6 a^2 b^2, and a mixed difference takes half of that.
_COUPLED = 0.15  # the most of a wide row's bend that may come from the other rows


class Conjugate(NamedTuple):
    """Conjugate rows, as combinations of the frame's, with the curvature along each."""

    weights: Frame
    curvatures: Vector
    uncertainties: Vector  # by how much the curvatures may be wrong
    least_uncertainties: Vector  # the same, if the frame were conjugate already

    @classmethod
    def of(cls, measured: Derivatives, noise: Scalar) -> Self:
        """Conjugates the rows by symmetric Gaussian elimination, but skips unsure pivots."""
        d, excess, bends = len(measured.slopes), xp.abs(measured.excess), measured.bends
        # A gain g above the floor of a bent valley makes f curve along it by about
        # sqrt(2 g excess). That can pass for the curvature only where the excess leads.
        gains = xp.where(bends > 0, measured.slopes * (measured.slopes / bends), 0) / 2
        aside = xp.sqrt(2 * (gains.sum(axis=0) - gains)) * xp.sqrt(excess)
        left = xp.abs(measured.sixth) + aside * xp.fmin(excess / xp.abs(bends), 1)

        # Only the rows' own differences are extrapolated. Where two rows have terms of higher
        # order, their mixed difference has one too, and conjugating merely hides it.
        roots = xp.sqrt(xp.maximum(measured.excess - noise, 0))
        mixed = _MIXED * roots * (roots.sum(axis=0) - roots)

        def uncertainties(weights: Frame, left: Array) -> Array:
            # Terms of higher order stay in the mixed differences, so they come in by pairs.
            sizes = xp.abs(weights)
            pairs = xp.sum(sizes * excess, axis=-2) * (sizes.sum(axis=-2) - 1)
            return AMPLIFIED * noise * xp.sum(sizes**2, axis=-2) + 2 * pairs + left

        def eliminate(row: Any, carry: tuple[Frame, Frame]) -> tuple[Frame, Frame]:
            weights, curvature = carry
            pivot, is_other = curvature[row, row], (np.arange(d) != row)[:, None]
            acts = (pivot > USABLE * uncertainties(weights[row], left[row])) & is_other
            shares = xp.where(acts, curvature[row] / pivot, 0)
            curvature = curvature - shares[:, None] * curvature[row]
            curvature = curvature - shares[None] * curvature[:, row][:, None]
            return weights - shares[:, None] * weights[row], curvature

        first = diagonal(xp.ones_like(excess)), measured.curvature
        weights, curvature = xp.fori_loop(d, eliminate, varying_like(first, measured))
        found = lanes.materialize(uncertainties(weights, left) + mixed)
        return cls(weights, curvature.diagonal().T, found, AMPLIFIED * noise + left)


class Pass(NamedTuple):
    """What a pass has measured."""

    start: Handover  # the answer, with a step for each axis
    frame: Frame
    grid: Vector
    measured: Derivatives
    conjugate: Conjugate
    noise: Scalar
    rise: Scalar  # of f, at one error
    has_kinks: Flag  # whether the line that should show the noise has crossed some

    @property
    def has_row(self) -> Mask:
        return self.frame.any(axis=1)


class Conclusion(NamedTuple):
    """What follows from a pass: conjugate rows, and what is known of f along each."""

    rows: Frame  # conjugate ones
    factors: Vector  # on those rows, for the next pass
    step: Vector  # along those rows, to the minimum
    is_known: Mask  # whether the curvature is known well enough
    is_open: Mask  # whether f does not rise along it, but for a bend of its valley
    is_ready: Flag  # whether nothing is left but to check it
    is_kinked: Flag


def narrow(found: Pass, is_last: Flag) -> Conclusion:
    """The conclusion of a narrow pass. The last one settles for less accuracy."""
    start, measured, noise = found.start, found.measured, found.noise
    has_row = found.has_row
    weights, curvatures, uncertainties, least_uncertainties = found.conjugate
    aim = narrow_bend(noise, found.rise, start.precision)
    is_known = curvatures > xp.where(
        is_last, _FAIR * uncertainties, _KNOWN * uncertainties
    )
    rows = lanes.matmul(weights, found.frame)

    # Newton's step along the known rows. The centre cannot move by less than the grid's step.
    slopes = xp.sum(weights * measured.slopes, axis=1)
    step = lanes.materialize(xp.where(is_known, -slopes / curvatures, 0))
    grid_steps = xp.abs(rows.diagonal().T) / found.grid
    gains = xp.where(xp.abs(step) * grid_steps >= 1, -step * slopes / 2, 0)
    is_centred = gains.sum(axis=0) <= _CENTRED * aim

    excess = xp.maximum(measured.excess - AMPLIFIED * noise, 0)
    factors = xp.minimum(
        xp.sqrt(aim / xp.maximum(xp.abs(curvatures), AMPLIFIED * noise)),
        (aim / excess) ** 0.25,
    )
    # Where no row shows a curvature, x may lie between kinks, and no row must leap over many.
    factors = xp.where(is_known.any(axis=0), factors, xp.minimum(factors, _LONGEST))
    factors = xp.where(measured.failed, _SHORTER, xp.maximum(factors, _SHORTER))
    # A shorter row would lose its own coordinate on the grid.
    factors = xp.maximum(factors, xp.fmin(_FEWEST_GRID_STEPS / grid_steps, 1))
    # The points of a longer row would be rounded by as much as the others bend f.
    lengths = xp.where(start.steps > 0, xp.abs(rows) / start.steps, 0).max(axis=1)
    room = start.precision ** (-2 / 3) / lengths

    # A row is open, or undetermined, if f rises along it only at a higher order, or never.
    is_unseen = curvatures + uncertainties < USABLE * least_uncertainties
    is_bent = (excess > measured.bends / 2) & is_unseen & (factors > 0.7)
    is_bent = is_bent & is_known.any(axis=0)  # A valley needs a direction to bend into.
    # A row that is shorter than one error of each axis alone may only lie between two kinks.
    is_long = lengths**2 * start.bend > 2 * found.rise
    is_flat = (room < 2) | is_last & is_unseen & is_long
    is_open = has_row & ~is_known & ~measured.failed & (is_bent | is_flat)
    is_saddle = curvatures < -_KNOWN * uncertainties
    is_kinked = measured.excess < -_KINKED * xp.abs(measured.bends) - AMPLIFIED * noise
    is_kinked = is_kinked | found.has_kinks
    is_clear = ((is_known | is_open | ~has_row) & ~is_saddle & ~is_kinked).all(axis=0)
    factors = xp.where(has_row, xp.minimum(factors, room), 0)
    return Conclusion(
        rows,
        factors,
        step,
        is_known,
        is_open,
        is_clear & is_centred,
        is_kinked.any(axis=0),
    )


def wide(found: Pass) -> Conclusion:
    """The conclusion of a wide pass. It is ready if its rows were conjugate and right."""
    weights, curvatures = found.conjugate[:2]
    aim, has_row = 2 * WIDE**2 * found.rise, found.has_row

    def is_right(bends: Vector) -> Mask:
        return (bends > aim / _ABOUT) & (bends < aim * _ABOUT)

    is_conjugate = xp.abs(curvatures / found.measured.bends - 1) < _COUPLED
    # A straight row leaves a bent valley, and then says nothing of its floor.
    roots = xp.sqrt(xp.fmax(found.measured.growth / 4 - 1, 0))
    is_straight = roots * roots.sum(axis=0) < 1
    is_known, none = is_right(curvatures) & is_conjugate & is_straight, has_row & False
    factors = xp.clip(xp.sqrt(aim / xp.abs(curvatures)), _SHORTER, _LONGER)
    return Conclusion(
        rows=lanes.matmul(weights, found.frame),
        factors=xp.where(found.measured.failed, _SHORTER, factors),
        step=xp.zeros_like(factors),
        is_known=is_known,
        is_open=none,
        is_ready=(is_known | ~has_row).all(axis=0),
        is_kinked=none[0],
    )


def first_wide_frame(found: Pass) -> Frame:
    """The first wide frame. A row's bend grows as its square, or at a kink as the row does."""
    bends = xp.maximum(xp.abs(found.measured.bends), AMPLIFIED * found.noise)
    is_kinked = found.measured.excess < -_KINKED * bends
    wanted = 2 * WIDE**2 * found.rise / bends
    return (
        xp.where(is_kinked, wanted ** (2 / 3), xp.sqrt(wanted))[:, None] * found.frame
    )


def narrow_bend(noise: Scalar, rise: Scalar, precision: Scalar) -> Scalar:
    """The second difference that the rows of a narrow pass aim for."""
    return xp.fmax(_CLEARANCE * noise, rise * precision**0.5)
