"""A method stepped from Python, in float64 on the CPU.

Only our own arithmetic runs under `jax.enable_x64`; the user's code never does.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.method import Method, make_rule
from barycenter_jax.methods.protocol import Clock, Report, Rule
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.space import Space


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
    report: Report
    core: Core
    rule: Rule

    @classmethod
    def of(cls, points: jax.Array, core: Core, rule: Rule) -> Self:
        report = jax.tree.map(jnp.asarray, rule.report(core.state))
        status = report.status.ravel()[0]
        return cls(points, report.estimate, status, core.clock.step, report, core, rule)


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
def _exactly() -> Iterator[None]:
    with jax.enable_x64(), jax.default_device(_cpu()), jax.debug_nans(False):
        yield


@functools.cache
def _cpu() -> Any:
    return jax.local_devices(backend="cpu")[0]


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


@functools.lru_cache(maxsize=64)
def _compiled(packing: _Packing) -> Callable[[Any, Any], jax.Array]:
    @lanes.broadcasting()
    def next_turn(vector: jax.Array, table: jax.Array) -> jax.Array:
        """Each row of `table` is 1 if there is something to tell, a point, and its outcome."""
        *_, core, rule = turn = packing.unpack(vector)
        d, table = turn.points.shape[1], table[..., None]
        constraints = table[:, d + 2 :] if table.shape[1] > d + 2 else None
        cloud = Stored(
            Draws(table[:, 1 : d + 1]), Outcome(table[:, d + 1], constraints)
        )
        state = lanes.if_any(
            table[0, 0] > 0,
            lambda state: rule.learn(state, core.clock, cloud),
            core.state,
        )
        points = rule.draw(state, core.clock, jnp.arange(rule.size)).points
        return packing.pack(
            _Turn.of(points, Core(core.clock.advanced(), state), rule), jnp
        )

    return jax.jit(next_turn)


class Stepper(NamedTuple):
    """A method's state on the host, with the population that it last asked for."""

    packing: _Packing
    next_turn: Callable[[Any, Any], jax.Array]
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
        with _exactly():
            turn = _first_turn(
                method, replace(space, fixed=()), domain, words, x0, known
            )
        packing, columns = _Packing.of(turn), len(x0) + 2 + domain.counts.rows
        return cls(
            packing, _compiled(packing), turn.rule, columns, packing.pack(turn, np)
        )

    def asked(self, points: Any = None, outcome: Outcome | None = None) -> Self:
        """Tells a population, if one is given, and asks for the next."""
        table = np.zeros((self.rule.size, self.columns))
        if outcome is not None:
            parts = [np.ones(len(points)), points, *jax.tree.leaves(outcome)]
            table = np.column_stack(parts)
        with _exactly():
            return self._replace(vector=np.asarray(self.next_turn(self.vector, table)))

    # These four lead the vector, so reading them unpacks nothing else.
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
        size, d, _ = self.packing.leaves[0][0]
        return int(self.vector[(size + 1) * d].real)

    @property
    def asks(self) -> int:
        size, d, _ = self.packing.leaves[0][0]
        return int(self.vector[(size + 1) * d + 1].real)

    @property
    def report(self) -> Report:
        report = self.packing.unpack(self.vector).report
        return jax.tree.map(lambda x: x[..., 0] if x.ndim else x, report)

    @property
    def core(self) -> Core:
        return self.packing.unpack(self.vector).core

    def with_core(self, core: Core) -> Self:
        with _exactly():
            turn = _reported(self.points[..., None], core, self.rule)
        return self._replace(vector=self.packing.pack(turn, np))


_reported = jax.jit(lanes.broadcasting()(_Turn.of))
