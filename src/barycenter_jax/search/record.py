"""The bookkeeping of every loop: budget, best point, target, history and status.

It runs on lanes, or on one search without them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved
from barycenter_jax.base.types import Array
from barycenter_jax.formula.sample import Sample
from barycenter_jax.methods.adaptive.claim import is_converged
from barycenter_jax.methods.protocol import Noise, Report
from barycenter_jax.methods.repeats import RETESTS_OF_A_COUNT
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.search.result import History, Result
from barycenter_jax.status import Status

_ERRORS = 2  # A noisy mean must meet a target by so many standard errors.
# The estimate gets a twentieth of the evaluations, within these limits. With fewer, the error
# would itself be too uncertain.
_MEASURED_SHARE, _FEWEST_MEASURED, _MOST_MEASURED = 20, 6, 1000
_CONVINCING = 30  # So many are the fewest that end a search at its target.
_COMMON_MULTIPLE = 2**13 * 3 * 5**4  # of the usual numbers of trials
_NORMAL_ENDINGS = (
    Status.MAX_EVALS,
    Status.CONVERGED,
    Status.FLAT,
    Status.STOPPED,
    Status.TIME_LIMIT,
)


def _reserve(budget: Any) -> Array:
    """The evaluations that a noisy search keeps, to measure its estimate."""
    wanted = xp.clip(budget // _MEASURED_SHARE, _FEWEST_MEASURED, _MOST_MEASURED)
    return xp.clip(budget // 3, 1, wanted)


@pytree
class Doubt:
    """What is known of the noise in the record's value."""

    is_noisy: Array = saved("noisy")
    std: Array = saved("error")  # NaN until the value is a measured one
    # The count from which to try for the target again.
    next_try: Array = saved("next try")


class Batch(NamedTuple):
    """Evaluations to record. Those that are not `counted` were not paid for."""

    outcome: Outcome
    counted: Any
    point: Callable[[Any], Any]  # the point in a given row, bit for bit

    @classmethod
    def of(cls, points: Any, outcome: Outcome) -> Self:
        """Evaluations of one search, without lanes, that all count."""
        return cls(outcome, np.ones(len(points), bool), points.__getitem__)

    def rows(self, points: Any, estimate: Any) -> History:
        """The rows that they add to the history, with NaN where they do not count."""

        def kept(x: Any) -> Any:
            return lanes.where_rows(self.counted, x, np.nan)

        violations = self.outcome.violations()
        if violations is None:
            violations = xp.zeros_like(self.outcome.values)
        return History(
            kept(self.outcome.values),
            kept(points),
            kept(estimate[None]),
            kept(violations),
        )


@pytree
class Record:
    """The best evaluation so far, and their count. Less violation beats a lower value."""

    x: Array = saved("best/point")
    value: Array = saved("best/value")
    violation: Array | None = saved("best/violation")  # None without constraints
    nfev: Array = saved("evaluations")
    first: Array = saved("first value")  # the first finite best value
    varied: Array = saved("values differ")  # whether two finite values have
    # Under noise, x and its value are not the best seen, but what was last measured.
    # None if values are taken as they are.
    doubt: Doubt | None = saved("best", default=None)

    @classmethod
    def begin(cls, x0: Any, dtype: Any, constrained: bool, noise: Noise | None) -> Self:
        """The record before any evaluation."""
        none = xp.full_like(x0[0], np.inf, dtype)
        count = xp.zeros_like(none, np.int32)
        doubt = noise and Doubt(noise.is_present & (count == 0), np.nan * none, count)
        return cls(
            x0, none, none if constrained else None, count, none, count > 0, doubt
        )

    def score(self) -> Array:
        """What a target is held against: the value, if x is feasible, with its doubt."""
        value, doubt = self.value, self.doubt
        if doubt is not None:
            highest = xp.where(xp.isnan(doubt.std), np.inf, value + _ERRORS * doubt.std)
            value = xp.where(doubt.is_noisy & (value > -np.inf), highest, value)
        if self.violation is None:
            return value
        return xp.where(self.violation > 0, np.inf, value)

    def evals_left(self, budget: Any) -> Array:
        """The evaluations left, but for those that are kept for the estimate."""
        if self.doubt is None:
            return budget - 1 - self.nfev
        return budget - xp.where(self.doubt.is_noisy, _reserve(budget), 1) - self.nfev

    def is_promising(self, noise: Noise | None, target: Any) -> Any:
        """Whether a noisy search should pause, since its estimate may well meet the target."""
        if noise is None or self.doubt is None:
            return np.False_
        margin = _ERRORS * noise.deviation * (xp.rsqrt(noise.mass) + _CONVINCING**-0.5)
        is_due = noise.is_present & (self.nfev >= self.doubt.next_try)
        return is_due & (noise.level + margin <= target)

    def owed(self, estimate: Array, budget: Any, target: Any) -> tuple[Array, Array]:
        """The point to evaluate once a search has paused or ended, and how many times.

        That is the estimate; but a value that meets the target is first tested again.
        """
        is_met, left = self.score() <= target, budget - self.nfev
        count = xp.where(is_met, 0, 1)
        if (doubt := self.doubt) is not None:
            is_count = xp.abs(self.value * _COMMON_MULTIPLE % 1 - 0.5) > 0.4999
            retests = xp.where(is_count, RETESTS_OF_A_COUNT, 1)
            count = xp.where(is_met, retests * (self.value > -np.inf), count)
            early = xp.clip(self.nfev // _MEASURED_SHARE, _CONVINCING, _MOST_MEASURED)
            measured = xp.where(left > _reserve(budget), early, left)
            count = xp.where(doubt.is_noisy, measured * ~is_met, count)
        return xp.where(is_met, self.x, estimate), xp.clip(left, 0, count)

    def under(self, noise: Noise | None) -> Self:
        """The record once it knows whether the search has met noise."""
        if noise is None or self.doubt is None:
            return self
        return replace(self, doubt=replace(self.doubt, is_noisy=noise.is_present))

    def measured(self, x: Array, sample: Sample, noise: Noise | None) -> Self:
        """The record of a noisy search, with fresh outcomes at x: f, then the constraints."""
        assert self.doubt is not None and noise is not None
        violation = self.violation
        if violation is not None:
            means = xp.where(sample.count[1:] > 0, sample.mean[1:], np.inf)
            violation = xp.maximum(means.max(axis=0), 0).astype(violation.dtype)
        # A coin may fall the same way every time. The search has seen that it need not.
        error, usual = sample.error[0], noise.deviation * xp.rsqrt(sample.count[0])
        error = xp.where(error == 0, usual, error).astype(self.value.dtype)
        doubt = Doubt(self.doubt.is_noisy, error, self.nfev + self.nfev // 2)
        new = replace(
            self,
            x=x,
            value=sample.mean[0].astype(error.dtype),
            violation=violation,
            doubt=doubt,
        )
        is_due = doubt.is_noisy & (sample.count[0] > 0) & (self.value > -np.inf)
        return lanes.select(is_due, new, self)

    def unmeasured(self, estimate: Array, noise: Noise | None) -> Self:
        """The record of a search that is cut short. Under noise, it has the running mean."""
        if noise is None or self.doubt is None:
            return self
        doubt = replace(self.doubt, std=np.nan * self.doubt.std)
        level = noise.level.astype(self.value.dtype)
        own = replace(self, x=estimate, value=level, doubt=doubt)
        is_due = noise.is_present & (self.value > -np.inf) & (level < np.inf)
        return lanes.select(is_due, own, self)

    def fun_std(self, is_exact: bool) -> Array:
        """The value's error. `is_exact` says whether f is, unless the method knows."""
        std = xp.full_like(self.value, 0 if is_exact else np.nan)
        if self.doubt is None:
            return std
        return xp.where(self.doubt.is_noisy, self.doubt.std, std)

    @property
    def missed(self) -> Array:
        """The violation, which is 0 without constraints."""
        return xp.zeros_like(self.value) if self.violation is None else self.violation

    def preferring(self, report: Report, outcome: Array) -> Self:
        """The record at the estimate, if that ties with a best point that lies elsewhere.

        `outcome` is the estimate's value, and then its constraints.
        """
        if (minimum := report.minimum) is None:
            return self
        value = outcome[0].astype(self.value.dtype)
        is_tie = is_converged(minimum, value, self.first) & (outcome[1:] <= 0).all(
            axis=0
        )
        is_tie = is_tie & is_converged(minimum, self.score(), self.first)
        is_aside = (xp.abs(self.x - report.estimate) > minimum.vicinity).any(axis=0)
        there = replace(self, x=report.estimate, value=value)
        return lanes.select(is_tie & is_aside, there, self)

    def recorded(self, batch: Batch) -> Self:
        """The record with those evaluations counted."""
        outcome = batch.outcome.where(batch.counted)
        row, value, violation = outcome.best()
        better = value < self.value
        if violation is not None:
            ties = violation == self.violation
            better = xp.where(ties, better, violation < self.violation)
        if self.doubt is not None:  # A lucky value must not replace a measured one.
            better = better & (xp.isnan(self.doubt.std) | (value == -np.inf))
        if violation is not None:
            violation = xp.where(better, violation, self.violation)
        value = xp.where(better, value, self.value)
        differs = xp.isfinite(outcome.values) & (outcome.values != value)
        return type(self)(
            xp.where(better, batch.point(row), self.x),
            value,
            violation,
            self.nfev + batch.counted.sum(axis=0, dtype=np.int32),
            xp.where(self.first < np.inf, self.first, self.value),
            self.varied | differs.any(axis=0) | better & (self.value < np.inf),
            self.doubt,
        )

    def result(
        self, report: Report, target: Any, history: History | None, is_exact: bool
    ) -> Result:
        """The search's result, from the best point and the method's or the caller's status."""
        code = self._status(report, target, self.missed)
        is_reached = code == Status.TARGET_REACHED.value
        is_normal = sum(code == status.value for status in _NORMAL_ENDINGS) > 0
        converged = is_reached
        if report.minimum is not None:
            is_minimum = is_normal & (code != Status.FLAT.value)
            is_minimum = is_minimum & is_converged(
                report.minimum, self.score(), self.first
            )
            converged = converged | is_minimum
        return Result(
            x=self.x,
            fun=self.value,
            estimate=report.estimate,
            nfev=self.nfev,
            code=code,
            success=is_reached
            | is_normal & (target == -np.inf) & (self.value < np.inf),
            history=history,
            converged=converged,
            violation=self.missed,
            fun_std=self.fun_std(is_exact),
        )

    def _status(self, report: Report, target: Any, violation: Array) -> Array:
        """The reported status, unless the best point itself says more."""
        score, is_spent = self.score(), report.status == Status.RUNNING.value
        status = xp.where(is_spent, report.status_if_spent, report.status)
        is_flat = status == Status.FLAT.value
        is_idle = (self.nfev == 0) & (
            self.value == np.inf
        )  # It was ended before it began.
        cases = [
            (status == Status.INVALID_INPUT.value, Status.INVALID_INPUT),
            (is_idle & (status == Status.TIME_LIMIT.value), Status.TIME_LIMIT),
            (is_idle & (status == Status.STOPPED.value), Status.STOPPED),
            (score == -np.inf, Status.MINUS_INFINITY),
            ((score <= target) & (violation == 0), Status.TARGET_REACHED),
            (violation > 0, Status.INFEASIBLE),
            (self.value == np.inf, Status.NO_FINITE_VALUE),
            # A method does not learn from every value, so it may have missed a difference.
            (is_flat & self.varied & is_spent, Status.MAX_EVALS),
            (is_flat & self.varied, Status.CONVERGED),
        ]
        return xp.first_match(cases, status)
