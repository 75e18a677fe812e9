"""A tile of searches, side by side in lanes: its rounds of draw, evaluate, record and learn.

The runners differ in how a tile evaluates its points, and in nothing else here.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import lanes, meshes, progress_bars, sizes, xp
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.base.sizes import Sizes
from barycenter_jax.base.types import (
    Array,
    Flag,
    Indices,
    Integer,
    Points,
    Stream,
    Values,
    Vector,
)
from barycenter_jax.methods.adaptive.machine import Machine
from barycenter_jax.methods.cloud import Cloud, Draws, Redrawn, Stored, Streamed
from barycenter_jax.methods.errors.loss import Loss
from barycenter_jax.methods.phase import FEW_DIMENSIONS, LARGEST_FRAME, Phase
from barycenter_jax.methods.protocol import Clock, Noise, Query, Report, Rule, StateT
from barycenter_jax.methods.repeats import Repeats
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.search.record import Batch, Record
from barycenter_jax.search.result import History, Result, with_errors
from barycenter_jax.status import Status

from . import jobs

# For some rows of a query, their numbers among the search's evaluations, which give the keys.
Numbers = Callable[[Indices], Values]
_HELD_NUMBERS = 2**22  # More test points than this are drawn in chunks, if they can be.


def numbered(first: Integer, key_rows: Callable = lambda rows: rows) -> Numbers:
    return lambda rows: first + key_rows(rows)[:, None]


class Layout(NamedTuple):
    """The options that decide the shapes of the arrays and the loops."""

    dimension: int
    history: int  # its length, or 0
    searches: int  # in the whole call
    splits_key: bool  # whether each takes its own key from a shared one
    end_apart: bool  # whether they have a target, or budgets of their own
    is_exact: bool  # whether f is known to be
    population_mesh: Mesh | None
    is_watched: bool = False  # whether the call has a callback or a time limit
    is_outline: bool = False  # whether only the shapes of the result are wanted


@pytree
class Problem:
    """Everything about a search, on flat vectors."""

    rule: Rule
    objective: TracedObjective
    domain: Domain
    x0: Array
    key_data: Array
    budget: Array  # the evaluations for the search
    max_evals: Array  # the evaluations for the search and its error bars
    target: Array
    loss: Loss | None  # if there are to be error bars
    bar_id: Array | None  # the progress bar; negative in a lane that only pads
    layout: Layout = static()
    stop: Any = None  # the status that the host has given it, if it has a job

    def searches_at_once(self, limits: Sizes) -> int:
        """How many searches' states fit in memory together."""
        d = self.layout.dimension
        is_framed = self.objective.residuals or self.objective.counts.rows
        rows = min(d, LARGEST_FRAME if is_framed else 2 * FEW_DIMENSIONS)
        numbers = d * (rows if isinstance(self.rule, Machine) else 1)
        return max(min(limits.most_numbers // numbers, limits.most_searches), 1)


class Tally(NamedTuple):
    """What a search has evaluated so far."""

    record: Record
    history: History | None
    is_valid: Flag  # whether its start and its settings are
    ticks: Integer  # how far it has moved the progress bar
    stop: Integer | None  # the status with which the host has ended it, or 0

    @property
    def goes_on(self) -> Flag:
        return self.is_valid if self.stop is None else self.is_valid & (self.stop == 0)


class Running(NamedTuple, Generic[StateT]):
    """The state of a phase, or of a method without phases, with the search's tally."""

    state: StateT
    step: Array  # the step of its clock: one number, or one for each lane
    tally: Tally


class Part(NamedTuple, Generic[StateT]):
    """A phase, or a method without phases, as a tile runs it."""

    rule: Phase[StateT] | Rule[StateT] | Repeats
    clock: Clock
    estimate: Callable[[StateT], Array]  # the search's estimate, from the part's state
    noise: Callable[[StateT], Noise | None] = lambda _: None  # likewise
    may_pause: bool = False  # for a measurement, once that noise promises the target
    searches: bool = True  # and does not only measure the answer


class Tile(abc.ABC):
    """Some searches that are stepped together. Every leaf of its problem ends in lanes."""

    def __init__(self, problem: Problem, stream: Stream, due: Any = True) -> None:
        """Lanes that are not `due` only pad the tile."""
        self.problem, self.due, self.lanes = problem, due, problem.x0.shape[-1]
        self.clock = Clock(stream, np.int32(0))

    @abc.abstractmethod
    def evaluate(
        self, points: Points, numbers: Numbers, evals_left: Integer
    ) -> Outcome:
        """The outcome at the points, which have those `numbers`.

        In each lane, only the first `evals_left` rows count.
        """

    @abc.abstractmethod
    def evaluate_residuals(
        self, points: Points, numbers: Numbers, evals_left: Integer
    ) -> Outcome:
        """As `evaluate`, with the residuals' inner products where all of the points count."""

    def population(
        self,
        draw: Callable[[Array], Draws],
        size: int,
        numbers: Numbers,
        evals_left: Integer,
    ) -> Stored | Streamed:
        """Draws `size` points by `draw(rows)` and evaluates them, as `evaluate` does."""
        draws = draw(xp.arange(size, evals_left))
        return Stored(draws, self.evaluate(draws.points, numbers, evals_left))

    def turn(self, part: Part, now: Running) -> Running:
        """Runs the rounds between two checks for the end."""
        return self.round(part, now)

    @abc.abstractmethod
    def loop(
        self, part: Part, is_busy: Callable, turn: Callable, now: Running
    ) -> Running:
        """Repeats `turn` while `is_busy` holds, and reports to the job now and then."""

    def news(self, part: Part, now: Running) -> jobs.News:
        """What the job is told. An estimate takes time to compile, so only a watch gets one."""
        record, layout = now.tally.record, self.problem.layout
        estimate = record.x
        if layout.is_watched or record.doubt is not None:
            estimate = part.estimate(now.state)
            record = record.unmeasured(estimate, part.noise(now.state))
        std, nfev = (
            record.fun_std(layout.is_exact),
            record.nfev * (self.due & part.searches),
        )
        return jobs.News(record.x, estimate, record.value, std, record.missed, nfev)

    def stopped(self, now: Running, stop: Any) -> Running:
        """The searches that are due, with the job's answer."""
        stop = xp.where(self.due, stop, 0 * now.tally.ticks)
        return now._replace(tally=now.tally._replace(stop=stop))

    def unknown(self, rows: int) -> Outcome:
        """The outcome of so many points that were not evaluated."""
        objective, library = self.problem.objective, xp.of(self.problem.x0)
        shapes = (rows, self.lanes), (rows, objective.counts.rows, self.lanes)
        values, constraints = (library.full(s, np.nan, objective.dtype) for s in shapes)
        blank = Outcome(values, constraints if objective.counts.rows else None)
        return meshes.varying_like(blank, self.problem)

    def tally(self, is_valid: Flag, noise: Noise | None = None) -> Tally:
        """An empty tally. `is_valid` says whether the method's settings are."""
        problem, history, x0 = self.problem, None, self.problem.x0
        is_valid = is_valid & problem.domain.admits(x0) & (problem.budget >= 1)
        constrained = bool(problem.objective.counts.rows)
        x0 = xp.where(is_valid, problem.domain.nearest(x0), x0)
        record = Record.begin(x0, problem.objective.dtype, constrained, noise)
        if length := problem.layout.history:
            values = self.unknown(length).values
            points = xp.broadcast_to(np.nan * x0, (length, *x0.shape))
            history = History(values, points, points, values)
        stop = None if problem.stop is None else problem.stop + record.nfev
        tally = Tally(record, history, is_valid, record.nfev, stop)
        return meshes.varying_like(tally, problem)

    def evals_left(self, tally: Tally, is_running: Any) -> Integer:
        """For each search, how many more test points count. It is 0 once it has ended."""
        evals_left = tally.record.evals_left(self.problem.budget)
        return xp.where(is_running & self._wants_more(tally), evals_left, 0)

    def is_active(self, part: Part, now: Running) -> Flag:
        """Which searches still have work in this part."""
        return self._evals_for(part, now) > 0

    def _evals_for(self, part: Part, now: Running) -> Integer:
        """For each search, how many more of the part's points count."""
        if isinstance(part.rule, Repeats):
            return xp.where(self.due & now.tally.goes_on, now.state.left, 0)
        noise = part.noise(now.state) if part.may_pause else None
        pauses = now.tally.record.is_promising(noise, self.problem.target)
        return self.evals_left(now.tally, part.rule.is_running(now.state) & ~pauses)

    def run(self, part: Part, now: Running, share_left: float = 0) -> Running:
        """Runs the part until it has ended in all lanes but that share of them."""
        most: Any = 0
        if share_left:
            most = (share_left * xp.count(self.is_active(part, now))).astype(np.int32)

        def is_busy(now: Running) -> Any:
            lanes = self.is_active(part, now)
            return xp.count(lanes) > most if share_left else lanes.any()

        def turn(now: Running) -> Running:
            now = self.turn(part, now)
            return now._replace(tally=self._advance_bar(now.tally, is_last=False))

        return self._with_flat_history(
            lambda now: self.loop(part, is_busy, turn, now), now
        )

    def once(self, part: Part, now: Running) -> Running:
        """Runs a single round of the part."""
        return self._with_flat_history(lambda now: self.round(part, now), now)

    def round(self, part: Part, now: Running, presampled: PyTree = None) -> Running:
        """Runs each of the part's queries. `presampled` comes from `Query.presample`."""
        for query in part.rule.queries:
            now = self.query(part, query, now, presampled)
        return now

    def finish(self, report: Report, tally: Tally) -> Result:
        """The result in lanes. Unless a measurement has, it evaluates the estimate."""
        estimate = xp.where(tally.is_valid, report.estimate, self.problem.x0)
        estimate, problem = lanes.materialize(estimate), self.problem
        if tally.record.doubt is None:
            tally = self._with_estimate(tally, report._replace(estimate=estimate))
        status = report.status
        if tally.stop is not None and problem.layout.is_watched:
            is_cut = (tally.stop != 0) & (status == Status.RUNNING.value)
            status = xp.where(is_cut, tally.stop, status)
            record = tally.record.unmeasured(estimate, report.noise)
            tally = tally._replace(
                record=lanes.select(tally.stop != 0, record, tally.record)
            )
        status = xp.where(tally.is_valid, status, Status.INVALID_INPUT.value)
        self._advance_bar(tally, is_last=True)
        result = tally.record.result(
            report._replace(estimate=estimate, status=status),
            problem.target,
            tally.history,
            problem.layout.is_exact,
        )
        if problem.loss is None or report.bars is None:
            return result
        value, box = result.fun.astype(estimate.dtype), problem.domain.box
        known = report.bars, result.x, value, result.converged
        return with_errors(result, problem.loss.errors(*known, box))

    def _with_estimate(self, tally: Tally, report: Report) -> Tally:
        """The tally with the last evaluation, which goes to the estimate."""
        record, due, history = tally.record, self._wants_more(tally), tally.history
        first, estimate = sampling.ESTIMATES + record.nfev, report.estimate
        outcome = self.evaluate(estimate[None], numbered(first), due.astype(np.int32))
        batch = Batch(outcome, due[None], lambda _: estimate)
        if history is not None:
            places = xp.arange(len(history.values), due)[:, None]
            put = functools.partial(lanes.where_rows, due & (places == record.nfev))
            history = jax.tree.map(put, batch.rows(estimate[None], estimate), history)
        record = record.recorded(batch)
        is_open = due & (record.score() > self.problem.target)
        record = record.preferring(report, outcome.where(is_open[None]).table[0])
        return tally._replace(record=record, history=history)

    def _wants_more(self, tally: Tally) -> Flag:
        """Which searches are due, are valid, and have not met their target."""
        return self.due & tally.goes_on & (tally.record.score() > self.problem.target)

    def query(
        self, part: Part, query: Query, now: Running, presampled: PyTree
    ) -> Running:
        """Draws, evaluates, learns and records one query."""
        old, step, tally = now
        evals_left, length = self._evals_for(part, now), query.length(old)
        if not isinstance(length, int):
            evals_left = xp.minimum(evals_left, length)
        clock, first = Clock(part.clock.stream, step, presampled), tally.record.nfev
        offset = sampling.ESTIMATES * isinstance(part.rule, Repeats)
        numbers = numbered(first + offset, query.key_rows)
        draw = functools.partial(query.draw, old, clock)
        rows = xp.arange(query.size, evals_left)[:, None]
        cloud: Stored | Streamed | Redrawn
        is_long = query.size * self.problem.x0.size > _HELD_NUMBERS
        if is_long and not query.reads_points:
            outcome = self._in_chunks(draw, query.size, numbers, evals_left)
            cloud = Redrawn(draw, outcome)
        elif query.reads_residuals:
            draws = draw(rows[:, 0])
            cloud = Stored(
                draws, self.evaluate_residuals(draws.points, numbers, evals_left)
            )
        else:
            cloud = self.population(draw, query.size, numbers, evals_left)
        batch = Batch(
            cloud.outcome, rows < evals_left[None], lambda row: _point(cloud, row)
        )

        # A search that has ended keeps its state: by failed values if it can, else by a mask.
        is_whole = lanes.materialize_on_cpu(evals_left >= length)[None]
        counted = batch.counted if query.learns_from_part else is_whole
        outcome = cloud.outcome.astype(self.problem.x0.dtype)
        if query.ignores_failures:
            outcome = outcome.where(counted)
        state = query.learn(old, clock.advance(), cloud._replace(outcome=outcome))
        if not query.ignores_failures:
            state = lanes.select(counted[0], state, old)

        history = tally.history
        if history is not None:
            length = self.problem.layout.history
            places = length * xp.arange(self.lanes, evals_left) + first + rows
            places = xp.where(batch.counted, places, length * self.lanes)
            history = jax.tree.map(
                lambda old, new: xp.put(old, places, xp.moveaxis(new, -1, 1)),
                history,
                batch.rows(cloud.points(), part.estimate(state)),
            )
        tally = tally._replace(record=tally.record.recorded(batch), history=history)
        return Running(state, step + 1, tally)

    def _in_chunks(
        self, draw: Callable, size: int, numbers: Numbers, evals_left: Integer
    ) -> Outcome:
        """The outcome of `size` points, of which only a few are held at once."""
        chunk = max(sizes.of().chunk_of_points // self.problem.x0.size, 1)
        evals_left = xp.minimum(evals_left, size)

        def add(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            first, table = carry
            rows = first + xp.arange(chunk, evals_left)
            own = xp.minimum(rows, size - 1)
            found = self.evaluate(
                draw(own).points, lambda k: numbers(own[k]), evals_left - first
            )
            return first + chunk, xp.put(table, rows, found.table)

        most = evals_left.max()
        first = 0 * most, self.unknown(size).table.copy()
        return Outcome.of_table(xp.while_loop(lambda c: c[0] < most, add, first)[1])

    def _with_flat_history(
        self, rounds: Callable[[Running], Running], now: Running
    ) -> Running:
        """Runs `rounds` with the history as one long array, where rows are quick to write."""

        def flat(x: Array) -> Array:
            return xp.moveaxis(x, -1, 0).copy().reshape(-1, *x.shape[1:-1])

        def in_lanes(x: Array) -> Array:
            return xp.moveaxis(x.reshape(self.lanes, -1, *x.shape[1:]), 0, -1)

        def changed(now: Running, change: Callable[[Array], Array]) -> Running:
            history = jax.tree.map(change, now.tally.history)
            return now._replace(tally=now.tally._replace(history=history))

        now = rounds(meshes.varying_like(changed(now, flat), self.problem))
        return changed(now, in_lanes)

    def _advance_bar(self, tally: Tally, is_last: bool) -> Tally:
        """Moves the progress bar on to the share of each budget that is spent."""
        bar_id, layout = self.problem.bar_id, self.problem.layout
        if bar_id is None:
            return tally
        share = (
            1 if is_last else xp.minimum(tally.record.nfev / self.problem.budget, 0.99)
        )
        now = xp.where(self.due & (bar_id >= 0), share * progress_bars.TICKS, 0)
        now = xp.maximum(now.astype(np.int32), tally.ticks)
        total = layout.searches * meshes.size(layout.population_mesh)
        best = xp.where(
            self.due & (tally.record.missed == 0), tally.record.value, np.inf
        ).min()
        progress_bars.report(bar_id.max(), (now - tally.ticks).sum(), total, best)
        return tally._replace(ticks=now)


def _point(cloud: Cloud, row: Integer) -> Vector:
    """Each lane's point in that row, bit for bit, on whichever device it is."""
    count = len(cloud.outcome.values)
    if isinstance(cloud, Redrawn):
        return lanes.pick(cloud.draw(row).points, xp.arange(len(row), row))
    if count == 1:
        return cloud.points()[0]
    if not xp.is_jax(row):
        return lanes.pick(cloud.points(), row)

    def pick(draws: Draws, chosen: Values) -> Vector:
        return lanes.total(xp.where(chosen[:, None], draws.points, 0))

    return cloud.fold(pick, xp.arange(count, row)[:, None] == row[None], False)


# The work on one tile. It takes the tile's part of a state, and returns a tree, both in lanes.
TileFunction = Callable[[Tile, PyTree], PyTree]


class Runner(Protocol):
    """Runs tasks over a batch of searches, in tiles. States and results lead with searches.

    `queries` are the asks that a task makes, whose sizes decide how many lanes a tile can
    have.
    """

    @property
    def problem(self) -> Problem:
        """The problem of the whole batch, in which some leaves lead with searches."""

    def share_left(self, queries: Sequence[Query]) -> float:
        """The share of a tile's searches that may be left running, to join another tile."""

    def map(
        self, task: TileFunction, queries: Sequence[Query], state: PyTree = None
    ) -> PyTree:
        """The task's result for every search."""

    def update(
        self, task: TileFunction, queries: Sequence[Query], state: PyTree, due: Array
    ) -> PyTree:
        """The task's result for the searches that are due. The old state is used up."""

    def with_problem(self, problem: Problem) -> "Runner":
        """The runner of the same searches, with another budget or target."""


def to_lanes(tree: PyTree) -> PyTree:
    """Moves each leaf's first axis, of searches, to the end."""
    return jax.tree.map(lambda x: x.transpose(*range(1, x.ndim), 0), tree)


def from_lanes(tree: PyTree, count: int) -> PyTree:
    """The reverse of `to_lanes`, for so many searches. A shared lane is repeated."""

    def leading(x: Array) -> Array:
        x = x if x.shape[-1] == count else xp.broadcast_to(x, (*x.shape[:-1], count))
        return x.transpose(-1, *range(x.ndim - 1))

    return jax.tree.map(leading, tree)
