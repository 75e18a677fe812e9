"""SciPy's ways to write bounds, constraints and seeds."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np


def as_box(bounds: Any, dimension: int) -> tuple[np.ndarray, ...] | None:
    """SciPy's bounds as (lower, upper), or None."""
    if bounds is None:
        return None
    try:
        if hasattr(bounds, "lb"):
            sides = [bounds.lb, bounds.ub]
        else:
            pairs = [(_end(low, -np.inf), _end(high, np.inf)) for low, high in bounds]
            if not pairs:
                return None
            sides = list(zip(*pairs, strict=True))
        return tuple(
            np.broadcast_to(np.asarray(side, float), dimension) for side in sides
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a Bounds or {dimension} (min, max) pairs, got {bounds!r}."
        ) from None


def _end(given: Any, far: float) -> float:
    return far if given is None else np.asarray(given, float).item()


def as_seed(seed: Any) -> Any:
    """SciPy's seed as an int. None asks for a fresh one."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31))
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return seed


class _Constraint(NamedTuple):
    """lower <= fun(x) <= upper."""

    fun: Callable[[np.ndarray], Any]
    lower: Any
    upper: Any
    keep_feasible: bool = False


def _as_constraint(given: Any) -> _Constraint:
    """Any of SciPy's forms of a constraint, as a function with two limits."""
    keeps = bool(np.any(getattr(given, "keep_feasible", False)))
    if hasattr(given, "A"):  # LinearConstraint
        return _Constraint(lambda x: given.A @ x, given.lb, given.ub, keeps)
    if hasattr(given, "fun") and hasattr(given, "lb"):  # NonlinearConstraint
        return _Constraint(given.fun, given.lb, given.ub, keeps)
    kind = str(given.get("type")).lower() if isinstance(given, dict) else None
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(
            "constraints must be LinearConstraint, NonlinearConstraint, or dicts with a "
            f"'type' of 'eq' or 'ineq' and a 'fun'; got {given!r}."
        )
    upper = 0 if kind == "eq" else np.inf
    return _Constraint(lambda x: given["fun"](x, *given.get("args", ())), 0, upper)


class Constraints(NamedTuple):
    """All of SciPy's constraints, as one function."""

    parts: list[_Constraint]

    @classmethod
    def of(cls, constraints: Any) -> Self:
        if isinstance(constraints, dict) or hasattr(constraints, "lb"):
            constraints = [constraints]
        return cls(
            [
                _as_constraint(one)
                for one in (() if constraints is None else constraints)
            ]
        )

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What must be at most 0, and what must be 0."""
        inequalities, equalities = [], []
        for fun, lower, upper, _ in self.parts:
            values = np.ravel(np.array(fun(x.copy()), float))
            lower, upper = (
                np.broadcast_to(np.ravel(side), values.shape) for side in (lower, upper)
            )
            equal = lower == upper
            below, above = ~equal & (lower > -np.inf), ~equal & (upper < np.inf)
            inequalities += [lower[below] - values[below], values[above] - upper[above]]
            equalities.append(values[equal] - lower[equal])
        return np.concatenate(inequalities), np.concatenate(equalities)

    def violation(self, x: np.ndarray) -> float:
        """The most by which x misses a constraint."""
        inequalities, equalities = self(x)
        return float(np.max([0, *inequalities, *np.abs(equalities)]))
