"""What one evaluation gives: a value, and constraints that are met where they are <= 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import labels, precision, xp
from barycenter_jax.base.leaves import is_number_list
from barycenter_jax.base.pytrees import PyTree, pytree
from barycenter_jax.base.types import Array
from barycenter_jax.problem.residuals import Gram

EQUALITY_TOL = 1e-4  # the convention of the CEC competitions on constrained problems


class Counts(NamedTuple):
    """How many numbers the constraints and the equalities are."""

    inequalities: int = 0
    equalities: int = 0

    @property
    def rows(self) -> int:
        """An equality is a band, and each of its two sides is an inequality."""
        return self.inequalities + 2 * self.equalities

    def active(self, multipliers: Array) -> Array:
        """Which rows hold x: the inequalities that push, and one side of each equality."""
        row = np.arange(self.rows)[:, None]
        is_equality = row < self.inequalities + self.equalities
        return xp.where(row < self.inequalities, multipliers > 0, is_equality)


@pytree
class Outcome:
    """Values (points, ...), and constraints (points, rows, ...) if there are any."""

    values: Any
    constraints: Any = None
    # For a query that reads residuals: first those, (points, count, ...), and then `reduced`.
    residuals: Any = None
    gram: Gram | None = None

    @classmethod
    def of_table(cls, table: Array) -> "Outcome":
        """The reverse of `table`."""
        return cls(table[:, 0], table[:, 1:] if table.shape[1] > 1 else None)

    @property
    def table(self) -> Array:
        """One array, (points, functions, ...), of f and then the constraints."""
        values = self.values[:, None]
        if self.constraints is None:
            return values
        return xp.concatenate([values, self.constraints], axis=1)

    def where(self, counted: Any) -> "Outcome":
        """The outcome with NaN for the points that are not `counted`."""
        constraints = self.constraints
        if constraints is not None:
            constraints = xp.where(counted[:, None], constraints, np.nan)
        return Outcome(xp.where(counted, self.values, np.nan), constraints)

    def reduced(self) -> "Outcome":
        """The outcome in lanes, with the inner products of its residuals in their place."""
        return Outcome(
            self.values, self.constraints, gram=Gram.of(self.residuals, self.values)
        )

    def astype(self, dtype: Any) -> "Outcome":
        return jax.tree.map(lambda x: x.astype(dtype), self)

    def feasible_values(self) -> Any:
        """The values, with NaN where a constraint is missed."""
        if self.constraints is None:
            return self.values
        return xp.where(self.violations() > 0, np.nan, self.values)

    def is_informative(self) -> Any:
        """Whether each point gave a value, or at least says how far it is from feasible."""
        usable, violations = self.values < np.inf, self.violations()
        if violations is None:
            return usable
        return (violations < np.inf) & (usable | (violations > 0))

    def best(self) -> tuple[Any, Any, Any]:
        """The first row of least violation and then least value; its value and violation."""
        values, violations = self.values, self.violations()
        if len(values) == 1 and violations is None:
            return 0, values[0], None
        values, violation = xp.where(xp.isnan(values), np.inf, values), None
        rows = xp.arange(len(values), values).reshape(-1, *(1,) * (values.ndim - 1))
        if violations is not None:
            violation = violations.min(axis=0)
            rivals = violations == violation
            values = xp.where(rivals, values, np.inf)
            rows = xp.where(rivals, rows, len(rows))
        value = values.min(axis=0)
        # An argmin would not fuse with its neighbours.
        return xp.where(values == value, rows, len(rows)).min(axis=0), value, violation

    def violations(self) -> Any:
        """The most by which each point misses a constraint; inf where one is NaN."""
        if self.constraints is None:
            return None
        worst = xp.where(xp.isnan(self.constraints), np.inf, self.constraints)
        return xp.maximum(worst.max(axis=1), 0)


def flatten(
    name: str, returned: PyTree, lead: tuple[int, ...] = (), library: Any = jnp
) -> Any:
    """A number, an array or a pytree of them as one vector, or one for each point."""
    if returned is None:
        raise TypeError(f"{name} must give numbers, got None.")
    parts = []
    for leaf in jax.tree.leaves(returned, is_leaf=is_number_list):
        numbers = labels.unlabelled(leaf)
        is_exact = not isinstance(numbers, bool)  # A truth value is refused below.
        try:
            part = library.asarray(precision.as_reals(numbers) if is_exact else numbers)
            is_real = (
                jnp.issubdtype(part.dtype, jnp.floating) or part.dtype.kind in "iu"
            )
        except (TypeError, ValueError):
            is_real = False
        if not is_real:
            raise TypeError(
                f"{name} must give real numbers, got {leaf!r}. For a <= b, give a - b."
            )
        if part.shape[: len(lead)] != lead:
            raise ValueError(
                f"{name} must have a leading axis of {lead[0]}, one row for each of the "
                f"values, got shape {part.shape}."
            )
        wide = library is np or part.dtype == np.float64
        parts.append(part.astype(float if wide else np.float32).reshape(*lead, -1))
    return library.concatenate(
        parts or [library.zeros((*lead, 0), np.float32)], axis=-1
    )


def as_rows(inequalities: Any, equalities: Any, tolerance: Any) -> Any:
    """Flat constraints and equalities as one array of inequalities, or None for none."""
    parts = [] if inequalities is None else [inequalities]
    if equalities is not None:
        tolerance = xp.asarray(tolerance, equalities.dtype)
        parts += [equalities - tolerance, -equalities - tolerance]
    parts = [part for part in parts if part.shape[-1]]
    return xp.concatenate(parts, axis=-1) if parts else None


def count(inequalities: Any, equalities: Any) -> Counts:
    """The counts of flat constraints and equalities, either of which may be None."""
    return Counts(
        *(0 if x is None else x.shape[-1] for x in (inequalities, equalities))
    )


def within_bands(margins: Array, levels: Array, equalities: int) -> Array:
    """Cuts the safety margins of the constraints, so that each equality's band stays open."""
    if not equalities:
        return margins
    first = len(levels) - 2 * equalities
    above, below = xp.split(levels[first:], 2)
    room = xp.maximum(-(above + below) / 4, 0)
    narrowed = xp.minimum(margins[first:], xp.concatenate([room, room]))
    return xp.concatenate([margins[:first], narrowed])
