"""A method stepped from Python, in float64 on the CPU.

Only our own arithmetic runs under `jax.enable_x64`; the user's code never does.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from concurrent import futures
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import cores, lanes, sizes
from barycenter_jax.base.pytrees import pytree
from barycenter_jax.methods.adaptive.machine import Machine
from barycenter_jax.methods.adaptive.schedule import Stage
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.method import Method, make_rule
from barycenter_jax.methods.protocol import Clock, Report, Rule
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.space import Space

_ASK, _TELL, _ENTER = range(3)  # what a turn does before it asks
_PLAN = object()


@pytree
class Core:
    """What a checkpoint holds of the method."""

    clock: Clock
    state: Any


class _Turn(NamedTuple):
    points: jax.Array  # of the last ask
    estimate: jax.Array
    status: jax.Array
    asks: jax.Array
    stage: jax.Array  # of a machine
    end: jax.Array  # of its phase
    report: Report
    core: Core
    rule: Rule

    @classmethod
    def of(cls, points: jax.Array, core: Core, rule: Rule) -> Self:
        report = jax.tree.map(jnp.asarray, rule.report(core.state))
        status = report.status.ravel()[0]
        stage = end = 0 * status
        if isinstance(rule, Machine):
            stage, end = core.state.course.stage[0], core.state.end[0]
        return cls(
            points,
            report.estimate,
            status,
            core.clock.step,
            stage,
            end,
            report,
            core,
            rule,
        )


class _Packing(NamedTuple):
    """A tree as one vector: a call costs more for each array that it passes."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]  # shapes and types

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((x.shape, x.dtype) for x in leaves))

    def pack(self, tree: Any, xp: Any) -> Any:
        return xp.concatenate([xp.ravel(xp.asarray(x)) for x in jax.tree.leaves(tree)])

    def unpack(self, vector: Any) -> Any:
        parts, start = [], 0
        for shape, dtype in self.leaves:
            part = vector[start : (start := start + math.prod(shape))].reshape(shape)
            parts.append((part if dtype.kind == "c" else part.real).astype(dtype))
        return self.structure.unflatten(parts)


@contextlib.contextmanager
def exactly() -> Iterator[None]:
    with jax.enable_x64(), jax.default_device(sizes.host()), lanes.broadcasting():
        yield


@jax.jit
@lanes.broadcasting()
def _first_turn(
    method: Method,
    space: Space,
    domain: Domain,
    words: Any,
    x0: Any,
    known: Stored | None,
) -> _Turn:
    rule = make_rule(method, space, domain, foreign=True)
    domain, words, x0 = lanes.add_lane((domain, words, x0))
    clock, x0 = Clock.of(words), domain.nearest(x0)
    state = rule.begin(clock, x0)[0]
    if known is not None:
        state = rule.informed(state, clock, lanes.add_lane(known))
    core = Core(clock, state)
    return _Turn.of(jnp.tile(x0, (rule.size, 1, 1)), core, rule)


def _told(table: jax.Array, d: int) -> Stored:
    """Each row of `table` is a mark, a point, and its outcome."""
    table = table[..., None]
    constraints = table[:, d + 2 :] if table.shape[1] > d + 2 else None
    return Stored(Draws(table[:, 1 : d + 1]), Outcome(table[:, d + 1], constraints))


def _turn(packing: _Packing, stage: Stage | None, vector: Any, table: Any) -> jax.Array:
    """Does what the table's mark says, and asks. A machine does so with one phase alone."""
    *_, core, rule = turn = packing.unpack(vector)
    clock, cloud, part = core.clock, _told(table, turn.points.shape[1]), rule
    changes = [lambda state: state, lambda state: rule.learn(state, clock, cloud)]
    if stage is not None:
        changes[_TELL] = lambda state: rule.told(stage, state, clock, cloud)
        changes.append(lambda state: rule.entered(stage, state, clock))
        part = rule.phase(stage)
    state = jax.lax.switch(table[0, 0].astype(int), changes, core.state)
    own = state if stage is None else state.of(stage)
    points = part.draw(own, clock, jnp.arange(rule.size)).points
    return packing.pack(_Turn.of(points, Core(clock.advanced(), state), rule), jnp)


def _plan(packing: _Packing, restarts: bool, vector: Any) -> jax.Array:
    """The schedule's step between two phases."""
    *_, core, rule = turn = packing.unpack(vector)
    if restarts:
        core = Core(core.clock, rule.restarted(core.state, core.clock))
    else:  # The ask that came with the end of the phase is taken back.
        core = Core(core.clock.advanced(-1), rule.planned(core.state))
    return packing.pack(_Turn.of(turn.points, core, rule), jnp)


class _Programs:
    """Those of one kind of search. They do not depend on `fun`, so all searches share them."""

    def __init__(self, packing: _Packing, table: tuple[int, int], dtype: Any) -> None:
        self.packing, self.compiled = packing, dict[Any, futures.Future]()
        size = sum(math.prod(shape) for shape, _ in packing.leaves)
        self.inputs = np.zeros(size, dtype), np.zeros(table)

    def order(self, name: Any) -> futures.Future:
        """Starts to compile the turn of a stage, or `_PLAN`, unless that has been done."""
        if name not in self.compiled:
            program, inputs = functools.partial(_turn, self.packing, name), self.inputs
            if name in (_PLAN, Stage.RESTART):
                program = functools.partial(_plan, self.packing, name is not _PLAN)
                inputs = inputs[:1]
            with exactly():
                self.compiled[name] = cores.submit(
                    lambda: jax.jit(program).lower(*inputs).compile()
                )
        return self.compiled[name]

    def __call__(self, name: Any, *inputs: np.ndarray) -> np.ndarray:
        compiled = self.order(name).result()
        with exactly():
            return np.asarray(compiled(*inputs))


_programs = functools.lru_cache(maxsize=64)(_Programs)


class Stepper(NamedTuple):
    """A method's state on the host, with the population that it last asked for."""

    packing: _Packing
    programs: _Programs
    rule: Rule
    columns: int  # of what is told
    vector: np.ndarray

    @classmethod
    def begin(
        cls,
        method: Method,
        space: Space,
        domain: Domain,
        words: Any,
        x0: Any,
        known: Stored | None = None,
    ) -> Self:
        """Nothing has been asked for yet."""
        with exactly():
            turn = _first_turn(
                method, replace(space, fixed=()), domain, words, x0, known
            )
        packing, columns = _Packing.of(turn), len(x0) + 2 + domain.counts.rows
        vector = packing.pack(turn, np)
        programs = _programs(packing, (turn.rule.size, columns), vector.dtype)
        if isinstance(turn.rule, Machine):  # The first phases compile side by side.
            stages = turn.rule.schedule.stages
            for name in turn.rule.schedule.first, *stages[1:2], _PLAN:
                programs.order(name)
        return cls(packing, programs, turn.rule, columns, vector)

    def asked(self, points: Any = None, outcome: Outcome | None = None) -> Self:
        """Tells a population, if one is given, and asks for the next."""
        table = np.full((self.rule.size, self.columns), float(_ASK))
        if outcome is not None:
            parts = [np.full(len(points), _TELL), points, *jax.tree.leaves(outcome)]
            table = np.column_stack(parts)
        later = self._replace(vector=self.programs(self._stage, self.vector, table))
        if not later._number(3):
            return later
        later, table[0, 0] = (
            self._replace(vector=self.programs(_PLAN, later.vector)),
            _ENTER,
        )
        if later._stage == Stage.RESTART:
            later = self._replace(vector=self.programs(Stage.RESTART, later.vector))
        return self._replace(vector=self.programs(later._stage, later.vector, table))

    def told(self, points: Any, outcome: Outcome) -> Self:
        """Tells a population, and takes back the ask that comes with that."""
        turn = self.packing.unpack(self.asked(points, outcome).vector)
        core = replace(turn.core, clock=turn.core.clock.advanced(-1))
        turn = turn._replace(asks=core.clock.step, core=core)
        return self._replace(vector=self.packing.pack(turn, np))

    # These lead the vector, so reading them unpacks nothing else.
    @property
    def points(self) -> np.ndarray:
        size, d, _ = self.packing.leaves[0][0]
        return self.vector[: size * d].real.reshape(size, d)

    @property
    def estimate(self) -> np.ndarray:
        size, d, _ = self.packing.leaves[0][0]
        return self.vector[size * d : (size + 1) * d].real

    @property
    def status(self) -> int:
        return self._number(0)

    @property
    def asks(self) -> int:
        return self._number(1)

    @property
    def _stage(self) -> Stage | None:
        return Stage(self._number(2)) if isinstance(self.rule, Machine) else None

    def _number(self, index: int) -> int:
        size, d, _ = self.packing.leaves[0][0]
        return int(self.vector[(size + 1) * d + index].real)

    @property
    def report(self) -> Report:
        report = self.packing.unpack(self.vector).report
        return jax.tree.map(lambda x: x[..., 0] if x.ndim else x, report)

    @property
    def core(self) -> Core:
        return self.packing.unpack(self.vector).core

    def with_core(self, core: Core) -> Self:
        with exactly():
            turn = _reported(self.points[..., None], core, self.rule)
        return self._replace(vector=self.packing.pack(turn, np))


_reported = jax.jit(lanes.broadcasting()(_Turn.of))
