"""A method stepped from Python, in float64 on the CPU.

Only our own arithmetic runs under `jax.enable_x64`; the user's code never does.
"""

import contextlib
import functools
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
from barycenter_jax.methods.adaptive.phase import End
from barycenter_jax.methods.adaptive.schedule import Stage
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.method import Method, make_rule
from barycenter_jax.methods.protocol import Clock, Report, Rule
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.space import Space

_ASK, _TELL, _ENTER = range(3)  # what a turn does before it asks
_STATUS, _ASKS, _STAGE, _END = range(4)  # the first numbers in a turn's head
_PLAN = object()
# A search with so many evaluations for each dimension gets to these, as a rule.
_LONG, _LATER = 100, (Stage.LOCAL, Stage.POPULATION)


@pytree
class Core:
    """What a checkpoint holds of the method."""

    clock: Clock
    state: Any


class _Turn(NamedTuple):
    head: jax.Array  # all that the host reads after each turn, as one vector
    points: jax.Array  # of the last ask
    core: Core
    rule: Rule

    @classmethod
    def of(cls, points: jax.Array, core: Core, rule: Rule) -> Self:
        report, stage, end = rule.report(core.state), 0, 0
        if isinstance(rule, Machine):
            stage, end = core.state.course.stage, core.state.end
        parts = report.status, core.clock.step, stage, end, report.estimate, points
        head = jnp.concatenate([jnp.ravel(jnp.asarray(x, float)) for x in parts])
        return cls(head, points, core, rule)


@contextlib.contextmanager
def exactly() -> Iterator[None]:
    with jax.enable_x64(), jax.default_device(sizes.host()), lanes.broadcasting():
        yield


@jax.jit(compiler_options=cores.UNOPTIMIZED)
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


def _turn(stage: Stage | None, turn: _Turn, table: Any) -> _Turn:
    """Does what the table's mark says, and asks. A machine does so with one phase alone."""
    rule: Any = turn.rule
    (clock, state), mark = (turn.core.clock, turn.core.state), table[0, 0].astype(int)
    cloud = _told(table, turn.points.shape[1])
    part, own = (rule, state) if stage is None else (rule.phase(stage), state.of(stage))
    changes = [lambda own: own, lambda own: part.learn(own, clock, cloud)]
    if stage is not None:
        changes.append(lambda _: part.start(turn.core.state.course.handover, clock))
    own = jax.lax.switch(mark, changes, own)
    points = part.draw(own, clock, jnp.arange(rule.size)).points
    if stage is not None:
        own = rule.having(stage, state, own, jnp.where(mark == _TELL, len(table), 0))
    return _Turn.of(points, Core(clock.advanced(), own), rule)


def _plan(restarts: bool, turn: _Turn) -> _Turn:
    """The schedule's step between two phases."""
    rule: Any = turn.rule
    clock, state = turn.core.clock, turn.core.state
    if restarts:
        return _Turn.of(turn.points, Core(clock, rule.restarted(state, clock)), rule)
    # The ask that came with the end of the phase is taken back.
    return _Turn.of(turn.points, Core(clock.advanced(-1), rule.planned(state)), rule)


class _Programs:
    """Those of one kind of search. They do not depend on `fun`, so all searches share them.

    They work on the leaves of a turn, and return those alone that they change.
    """

    def __init__(
        self, structure: Any, kinds: tuple[Any, ...], table: tuple[int, int]
    ) -> None:
        self.structure, self.kinds, self.table = structure, kinds, np.zeros(table)
        self.compiled: dict[Any, futures.Future] = {}
        self.changed: dict[Any, list[int]] = {}

    def order(self, name: Any) -> futures.Future:
        """Starts to compile the turn of a stage, or `_PLAN`, unless that has been done."""
        if name not in self.compiled:
            program = jax.jit(functools.partial(self._changes, name))
            with exactly():
                self.compiled[name] = cores.compile_soon(
                    program, (self.table, *self.kinds), cores.UNOPTIMIZED
                )
        return self.compiled[name]

    def _changes(self, name: Any, table: Any, *old: Any) -> list[jax.Array]:
        turn = self.structure.unflatten(old)
        is_plan = name in (_PLAN, Stage.RESTART)
        new = jax.tree.leaves(
            _plan(name is not _PLAN, turn) if is_plan else _turn(name, turn, table)
        )
        self.changed[name] = [k for k in range(len(old)) if new[k] is not old[k]]
        return [new[k].astype(old[k].dtype) for k in self.changed[name]]

    def __call__(self, name: Any, leaves: list[Any], table: np.ndarray) -> list[Any]:
        compiled, changed = self.order(name).result(), self.changed[name]
        leaves = leaves.copy()
        with exactly():
            for k, leaf in zip(changed, compiled(table, *leaves), strict=True):
                leaves[k] = leaf
        leaves[0] = np.asarray(leaves[0])
        return leaves


# Each takes some 1500 memory maps, and Linux gives a process 65,530 by default.
_programs = functools.lru_cache(maxsize=12)(_Programs)


class Stepper(NamedTuple):
    """A method's state on the host, with the population that it last asked for."""

    programs: _Programs
    rule: Rule
    leaves: list[Any]  # of a turn

    @classmethod
    def begin(
        cls,
        method: Method,
        space: Space,
        domain: Domain,
        words: Any,
        x0: Any,
        known: Stored | None = None,
        budget: int = 0,
    ) -> Self:
        """Nothing has been asked for yet. `budget` counts evaluations that are sure to come."""
        inputs = method, replace(space, fixed=()), domain, words, x0, known
        with exactly():
            shapes = _first_turn.eval_shape(*inputs)
            leaves, structure = jax.tree.flatten(shapes)
            kinds = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
            rule, columns = shapes.rule, len(x0) + 2 + domain.counts.rows
            programs = _programs(structure, kinds, (rule.size, columns))
            if isinstance(rule, Machine):  # Each compiles while those before it run.
                stages, is_long = rule.schedule.stages, budget >= _LONG * len(x0)
                later = (stage for stage in _LATER if is_long and stage in stages)
                for name in rule.schedule.first, *stages[1:2], _PLAN, *later:
                    programs.order(name)
            return cls(programs, rule, [])._at(_first_turn(*inputs))

    def asked(self, points: Any = None, outcome: Outcome | None = None) -> Self:
        """Tells a population, if one is given, and asks for the next."""
        table = np.full_like(self.programs.table, _ASK)
        if outcome is not None:
            parts = [np.full(len(points), _TELL), points, *jax.tree.leaves(outcome)]
            table = np.column_stack(parts)
        later = self._after(self._stage, table)
        if later.leaves[0][_END] == End.NOT_YET:
            return later
        later = later._after(_PLAN, table)
        if later._stage == Stage.RESTART:
            later = later._after(Stage.RESTART, table)
        return later._after(later._stage, np.full_like(table, _ENTER))

    def told(self, points: Any, outcome: Outcome) -> Self:
        """Tells a population, and takes back the ask that comes with that."""
        later = self.asked(points, outcome)
        core = later.core
        return later.with_core(
            replace(
                core,
                clock=replace(
                    core.clock,
                    step=np.int32(self.asks),  # type: ignore[arg-type]
                ),
            )
        )

    @property
    def columns(self) -> int:
        """Those of what is told."""
        return self.programs.table.shape[1]

    @property
    def estimate(self) -> np.ndarray:
        return self._vectors[0]

    @property
    def points(self) -> np.ndarray:
        return self._vectors[1:]

    @property
    def status(self) -> int:
        return int(self.leaves[0][_STATUS])

    @property
    def asks(self) -> int:
        return int(self.leaves[0][_ASKS])

    @property
    def core(self) -> Core:
        return self.programs.structure.unflatten(self.leaves).core

    @property
    def report(self) -> Report:
        with exactly():
            return jax.device_get(
                _report(self.programs.structure.unflatten(self.leaves))
            )

    def with_core(self, core: Core) -> Self:
        turn = self.programs.structure.unflatten(self.leaves)._replace(core=core)
        with exactly():
            return self._at(turn._replace(head=_head(turn)))

    @property
    def _vectors(self) -> np.ndarray:
        return self.leaves[0][_END + 1 :].reshape(1 + self.rule.size, -1)

    @property
    def _stage(self) -> Stage | None:
        return (
            Stage(int(self.leaves[0][_STAGE]))
            if isinstance(self.rule, Machine)
            else None
        )

    def _after(self, name: Any, table: np.ndarray) -> Self:
        return self._replace(leaves=self.programs(name, self.leaves, table))

    def _at(self, turn: _Turn) -> Self:
        head, *others = jax.tree.leaves(turn)
        return self._replace(leaves=[np.asarray(head), *others])


@jax.jit(compiler_options=cores.UNOPTIMIZED)
def _head(turn: _Turn) -> jax.Array:
    return _Turn.of(*turn[1:]).head


@jax.jit(compiler_options=cores.UNOPTIMIZED)
def _report(turn: _Turn) -> Report:
    report = jax.tree.map(jnp.asarray, turn.rule.report(turn.core.state))
    return jax.tree.map(lambda x: x[..., 0] if x.ndim else x, report)
