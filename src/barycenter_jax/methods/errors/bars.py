"""Error bars as rows, which are conjugate and each one error long."""

import enum
from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Flag, Frame, Integer, Mask, Vector
from barycenter_jax.problem.bounds import Box


class Reason(enum.IntEnum):
    """Why no parameter has an error."""

    NONE = 0
    NO_MINIMUM = 1
    BUDGET = 2
    NO_SCATTER = 3
    ROUNDING = 4
    NO_PARABOLA = 5

    @property
    def words(self) -> str:
        return (
            "",
            "x was not shown to be at a smooth minimum",
            "max_evals left too few evaluations to measure them",
            "the squares have no scatter left to measure",
            "noise or rounding in fun hides the rise of one error",
            "fun does not rise like a parabola around x",
        )[self]


class Errors(NamedTuple):
    std: Vector
    covariance: Frame
    reason: Integer  # a `Reason`


@pytree
class Bars:
    """The rows, and what stands in place of a number for some parameters."""

    rows: Frame = saved("rows")
    # inf where f does not rise, NaN if unknown, and else 0.
    marks: Vector = saved("marks")
    x: Vector = saved("point")  # where they were measured

    @classmethod
    def of(cls, x: Vector, rows: Frame, is_open: Mask, is_unknown: Mask) -> Self:
        marks = xp.where(is_open, np.inf, xp.zeros_like(rows[0]))
        return cls(rows, xp.where(is_unknown, np.nan, marks), x)

    @classmethod
    def unknown(cls, x: Vector) -> Self:
        return cls(xp.zeros_like(x[:, None] * x), xp.full_like(x, np.nan), x)

    @property
    def exist(self) -> Flag:
        return ~xp.isnan(self.marks).all(axis=0)

    def hold_at(self, x: Vector) -> Flag:
        """Whether x is within an error of their point.

        An equal value does not show that: two peaks of a sum may have changed places.
        """
        is_near = xp.abs(x - self.x) <= xp.safe_norm(self.rows) + np.finfo(
            x.dtype
        ).eps ** 0.5 * xp.abs(x)
        return (is_near | (self.marks != 0)).all(axis=0)

    def errors(self, box: Box | None, reason: Integer) -> Errors:
        """The errors and the covariance. Both are 0 for a parameter that the box fixes."""
        std = xp.where(self.marks == 0, xp.safe_norm(self.rows), self.marks)
        is_fixed = xp.zeros_like(std, bool) | (
            box is not None and box.lower == box.upper
        )
        std = xp.where(is_fixed, 0, std)
        covariance = lanes.matmul(self.rows.swapaxes(0, 1), self.rows)
        has_bar = xp.isfinite(std)
        covariance = xp.where(has_bar[:, None] & has_bar[None], covariance, np.nan)
        covariance = xp.where(is_fixed[:, None] | is_fixed[None], 0, covariance)
        is_diagonal = np.eye(len(std), dtype=bool)[..., None]
        return Errors(std, xp.where(is_diagonal, std**2, covariance), reason)
