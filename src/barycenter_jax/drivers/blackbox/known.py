"""Evaluations that were made before the search, from the user's form to flat arrays."""

from typing import Any, NamedTuple, Self

import numpy as np

from barycenter_jax.base import labels, precision, xp
from barycenter_jax.base.types import Array
from barycenter_jax.problem import constraints
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.search.options import Options


class Known(NamedTuple):
    """Evaluated points, with the number of constraints that they show."""

    points: np.ndarray  # (n, d)
    outcome: Outcome
    counts: Counts

    @classmethod
    def of(cls, known: Any, options: Options) -> Self | None:
        """From the user's `known`, less any points outside the domain. None if none is left."""
        if known is None:
            return None
        used = dict(
            zip(("constraints", "equalities"), options.domain.counts, strict=True)
        )
        names = ["points", "values", *(name for name in used if used[name])]
        if not isinstance(known, tuple | list) or len(known) != len(names):
            got = (
                f"{len(known)} items"
                if isinstance(known, tuple | list)
                else repr(known)
            )
            raise TypeError(f"known must be ({', '.join(names)}), got {got}.")
        rows = labels.first_rows(known[0])
        given = {
            n: labels.by_rows(f"known {n}", x, rows)
            for n, x in zip(names, known, strict=True)
        }
        values = _values(given["values"])
        if not len(values):
            return None
        space, lead = options.space, values.shape
        leaves = space.stack("known points", given["points"], len(values))
        points = space.ravel(xp.to_numpy(leaves), lead)
        flat = [
            constraints.flatten(f"known {name}", given[name], lead, np)
            if used[name]
            else None
            for name in used
        ]
        limits = constraints.as_rows(flat[0], flat[1], options.equality_tol)
        kept = _are_allowed(points, options)
        outcome = Outcome(values[kept], None if limits is None else limits[kept])
        return (
            cls(points[kept], outcome, constraints.count(*flat)) if kept.any() else None
        )

    def evaluations(self) -> list[tuple[Array, Array]]:
        """Each point, with its value and then its constraints."""
        return list(zip(self.points, self.outcome.table, strict=True))


def _values(given: Any) -> np.ndarray:
    """The known values as floats, (n,). None, like NaN, is a failed evaluation."""
    try:
        values = np.asarray(
            precision.as_reals(np.asarray(labels.unlabelled(given))), float
        )
    except (TypeError, ValueError):
        raise TypeError(f"known values must be numbers, got {given!r}.") from None
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise ValueError(f"known values must have shape (n,), got {values.shape}.")
    return values


def _are_allowed(points: np.ndarray, options: Options) -> np.ndarray:
    """Which points are finite, within the bounds, and whole where they must be."""
    allowed, box, kinds = np.isfinite(points), options.domain.box, options.domain.kinds
    if box is not None:
        allowed &= (box.lower <= points) & (points <= box.upper)
    if kinds is not None:
        allowed &= ~kinds.is_whole | (points == np.round(points))
    return allowed.all(axis=1)
