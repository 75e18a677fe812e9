"""The bookkeeping of every loop: budget, best point, target, history and status.

It runs on lanes, or on one search without them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Array
from barycenter_jax.methods.protocol import ConvergedRange, Report
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.search.result import History, Result, Rows
from barycenter_jax.status import Status

_NEGLIGIBLE = 1e-22  # Below this share of the first value, no further fall matters.
_NORMAL_ENDINGS = (
    Status.MAX_EVALS,
    Status.CONVERGED,
    Status.FLAT,
    Status.STOPPED,
    Status.TIME_LIMIT,
)


class Batch(NamedTuple):
    """Evaluations to record. Those that are not `counted` were not paid for."""

    outcome: Outcome
    counted: Any
    point: Callable[[Any], Any]  # the point in a given row, bit for bit

    @classmethod
    def of(cls, points: Any, outcome: Outcome) -> Self:
        """Evaluations of one search, without lanes, that all count."""
        return cls(outcome, np.ones(len(points), bool), points.__getitem__)

    def rows(self, points: Any, estimate: Any) -> Rows:
        """The rows that they add to the history, with NaN where they do not count."""

        def kept(x: Any) -> Any:
            return lanes.where_rows(self.counted, x, np.nan)

        violations = self.outcome.violations()
        return Rows(
            kept(self.outcome.values),
            kept(points),
            kept(estimate[None]),
            None if violations is None else kept(violations),
        )


@pytree
class Record:
    """The best evaluation so far, and their count. Less violation beats a lower value."""

    x: Array = saved("best/point")
    value: Array = saved("best/value")
    violation: Array | None = saved("best/violation")  # None without constraints
    nfev: Array = saved("evaluations")
    first: Array = saved("first value")  # the first finite best value

    @classmethod
    def begin(cls, x0: Any, dtype: Any, constrained: bool) -> Self:
        """The record before any evaluation."""
        none = xp.full_like(x0[0], np.inf, dtype)
        count = xp.zeros_like(none, np.int32)
        return cls(x0, none, none if constrained else None, count, none)

    def score(self) -> Array:
        """The best value at a feasible point."""
        if self.violation is None:
            return self.value
        return xp.where(self.violation > 0, np.inf, self.value)

    def evals_left(self, budget: Any) -> Array:
        """The evaluations left, but for the one that is kept for the estimate."""
        return budget - 1 - self.nfev

    def recorded(self, batch: Batch) -> Self:
        """The record with those evaluations counted."""
        outcome = batch.outcome.where(batch.counted)
        row, value, violation = outcome.best()
        better = value < self.value
        if violation is not None:
            ties = violation == self.violation
            better = xp.where(ties, better, violation < self.violation)
            violation = xp.where(better, violation, self.violation)
        return type(self)(
            xp.where(better, batch.point(row), self.x),
            xp.where(better, value, self.value),
            violation,
            self.nfev + batch.counted.sum(axis=0, dtype=np.int32),
            xp.where(self.first < np.inf, self.first, self.value),
        )

    def result(self, report: Report, target: Any, history: History | None) -> Result:
        """The search's result, from the best point and the method's or the caller's status."""
        violation = (
            xp.zeros_like(self.value) if self.violation is None else self.violation
        )
        code = self._status(report, target, violation)
        is_reached = code == Status.TARGET_REACHED.value
        is_normal = sum(code == status.value for status in _NORMAL_ENDINGS) > 0
        converged = is_reached
        if report.converged_range is not None:
            is_minimum = is_normal & (code != Status.FLAT.value)
            converged = converged | is_minimum & self._is_within(report.converged_range)
        return Result(
            x=self.x,
            fun=self.value,
            estimate=report.estimate,
            nfev=self.nfev,
            code=code,
            success=is_reached | (is_normal & (target == -np.inf)),
            history=history,
            converged=converged,
            violation=violation,
        )

    def _status(self, report: Report, target: Any, violation: Array) -> Array:
        """The reported status, unless the best point itself says more."""
        score, status = self.score(), report.status
        cases = [
            (status == Status.INVALID_INPUT.value, Status.INVALID_INPUT),
            (score == -np.inf, Status.MINUS_INFINITY),
            ((score <= target) & (violation == 0), Status.TARGET_REACHED),
            (violation > 0, Status.INFEASIBLE),
            (score == np.inf, Status.NO_FINITE_VALUE),
        ]
        is_spent = status == Status.RUNNING.value
        return xp.first_match(cases, xp.where(is_spent, report.status_if_spent, status))

    def _is_within(self, settled: ConvergedRange) -> Array:
        """Whether the best value is one at which a run has converged."""
        score = self.score()
        # Values near 0 get finer without end, but not in any way that matters.
        negligible = max(float(np.finfo(score.dtype).eps) ** 2, _NEGLIGIBLE)
        slack = negligible * xp.where(self.first < np.inf, abs(self.first), 0)
        return (settled.low - slack <= score) & (score <= settled.high)
