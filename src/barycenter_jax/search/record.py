"""The bookkeeping of every loop: budget, best point, target, history and status.

It runs on lanes, or on one search without them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.methods.protocol import Report
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.search.result import Result, Rows
from barycenter_jax.status import Status

_NEGLIGIBLE = 1e-22  # of the first value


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
        """Their part of the history, with NaN where they do not count."""

        def kept(x: Any) -> Any:
            counted = (
                self.counted if x.ndim == self.counted.ndim else self.counted[:, None]
            )
            return xp.where(counted, x, np.nan)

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

    x: Any = saved("best/point")
    value: Any = saved("best/value")
    violation: Any = saved("best/violation")  # None without constraints
    nfev: Any = saved("evaluations")
    first: Any = saved("first value")  # the first finite best value

    @classmethod
    def begin(cls, x0: Any, dtype: Any, constrained: bool) -> Self:
        none = xp.full_like(x0[0], np.inf, dtype)
        count = xp.zeros_like(none, np.int32)
        return cls(x0, none, none if constrained else None, count, none)

    def score(self) -> Any:
        """The best value at a feasible point."""
        if self.violation is None:
            return self.value
        return xp.where(self.violation > 0, np.inf, self.value)

    def evals_left(self, budget: Any) -> Any:
        """The evaluations left, but for the one that is kept for the estimate."""
        return budget - 1 - self.nfev

    def recorded(self, batch: Batch) -> Self:
        outcome = batch.outcome.where(batch.counted)
        row, value, violation = outcome.best()
        better = value < self.value
        if violation is not None:
            better = (violation < self.violation) | (
                better & (violation == self.violation)
            )
            violation = xp.where(better, violation, self.violation)
        return type(self)(
            xp.where(better, batch.point(row), self.x),
            xp.where(better, value, self.value),
            violation,
            self.nfev + batch.counted.sum(axis=0, dtype=np.int32),
            xp.where(self.first < np.inf, self.first, self.value),
        )

    def result(self, report: Report, target: Any, history: Any) -> Result:
        """The verdict, from the best point and the method's or the caller's status."""
        score, ending = self.score(), report.status
        violation = xp.zeros_like(score) if self.violation is None else self.violation
        spent = ending == Status.RUNNING.value
        # The first of these that holds is the status.
        findings = {
            Status.INVALID_INPUT: ending == Status.INVALID_INPUT.value,
            Status.MINUS_INFINITY: score == -np.inf,
            Status.TARGET_REACHED: (score <= target) & (violation == 0),
            Status.INFEASIBLE: violation > 0,
            Status.NO_FINITE_VALUE: score == np.inf,
        }
        code = xp.where(spent, report.at_rest, ending)
        for status, holds in reversed(findings.items()):
            code = xp.where(holds, status.value, code)

        reached = code == Status.TARGET_REACHED.value
        untroubled = xp.zeros_like(reached)
        for status in _UNTROUBLED:
            untroubled = untroubled | (code == status.value)
        converged = reached
        if report.settled is not None:
            # Values that near 0 get finer without end, but not in any way that matters.
            negligible = max(float(np.finfo(score.dtype).eps) ** 2, _NEGLIGIBLE)
            slack = negligible * xp.where(self.first < np.inf, abs(self.first), 0)
            settled = (report.settled.low - slack <= score) & (
                score <= report.settled.high
            )
            converged = converged | (settled & untroubled & (code != Status.FLAT.value))
        success = reached | (untroubled & (target == -np.inf))
        return Result(
            self.x,
            self.value,
            report.estimate,
            self.nfev,
            code.astype(np.int32),
            success,
            history,
            converged,
            violation,
        )


_UNTROUBLED = (
    Status.MAX_EVALS,
    Status.CONVERGED,
    Status.FLAT,
    Status.STOPPED,
    Status.TIME_LIMIT,
)
