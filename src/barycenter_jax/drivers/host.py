"""One search stepped from Python, in float64 on the CPU, with its checkpoint.

Only our own arithmetic runs under `jax.enable_x64`; the user's code never does.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax import sampling, storage
from barycenter_jax.base import lanes
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.protocol import Method, Rule, make_rule
from barycenter_jax.space import Box, Space

_KIND = "minimize_blackbox"


class Turn(NamedTuple):
    """The population that waits for its values, and the method's state."""

    estimate: jax.Array
    status: jax.Array
    draws: Draws
    state: Any


def _turn(rule: Rule, state: Any) -> Turn:
    draws = rule.draw(state, jnp.arange(rule.size))
    return Turn(rule.estimate(state), rule.status(state), draws, state)


@jax.jit
@lanes.broadcasting()
def _first_turn(
    method: Method, space: Space, box: Box | None, words: Any, x0: Any
) -> Any:
    rule = make_rule(method, space, box, foreign=False)
    return _turn(rule, rule.begin(sampling.stream(words)[:, None], x0[:, None])), rule


class _Packing(NamedTuple):
    """A turn and its rule as one vector: a call costs more for each array it passes."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]  # shapes and types

    @classmethod
    def of(cls, tree: Any) -> "_Packing":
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


@functools.lru_cache(maxsize=64)
def _stepper(packing: _Packing) -> Callable[[Any, Any], jax.Array]:
    @lanes.broadcasting()
    def next_turn(vector: jax.Array, values: jax.Array) -> jax.Array:
        turn, rule = packing.unpack(vector)
        state = rule.learn(
            rule.advance(turn.state), Stored(turn.draws, values[:, None])
        )
        return packing.pack((_turn(rule, state), rule), jnp)

    return jax.jit(next_turn)


@jax.jit
def _key_words(words: jax.Array, index: jax.Array) -> jax.Array:
    return sampling.fresh_key(sampling.stream(words, sampling.OBJECTIVE), index)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Ledger:
    """What has been paid for. With the turn, it is all that a checkpoint holds."""

    best_x: np.ndarray
    best_value: float
    nfev: int
    turns: int
    values: np.ndarray  # of the waiting population
    evaluated: np.ndarray
    booked: np.ndarray  # which of them the best point and the history include
    closed_at: int  # nfev just after the estimate was last evaluated


def digest(tree: Any) -> str:
    """A fingerprint of the numbers in a tree."""
    summary = hashlib.sha256()
    for leaf in storage.named(tree).values():
        summary.update(np.ascontiguousarray(leaf, complex).tobytes() + b"|")
    return summary.hexdigest()


class HostSearch:
    """Hands out test points, takes their values, and saves after each one."""

    def __init__(
        self, method: Method, space: Space, box: Box | None, words: Any, x0: np.ndarray
    ) -> None:
        self.words = np.asarray(words)
        self.cpu = jax.local_devices(backend="cpu")[0]
        with jax.enable_x64(), jax.default_device(self.cpu):
            first = _first_turn(
                method, dataclasses.replace(space, fixed=()), box, words, x0
            )
        self.rule, self.dimension = first[1], len(x0)
        self.packing = _Packing.of(first)
        self.vector, self.next_turn = (
            self.packing.pack(first, np),
            _stepper(self.packing),
        )
        self.ledger = Ledger(x0, np.inf, 0, 0, *self._nothing_evaluated(), -1)
        self.history: list[np.ndarray] | None = None  # rows of value, point, estimate
        self.path: Any = None
        self.problem: dict[str, Any] = {}

    def _nothing_evaluated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size = self.rule.size
        return np.full(size, np.nan), np.zeros(size, bool), np.zeros(size, bool)

    # These three lead the vector, in the order of `Turn`.
    def estimate(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.dimension].real

    @property
    def status(self) -> int:
        return int(self.vector[self.dimension].real)

    @property
    def points(self) -> np.ndarray:
        numbers = self.vector[self.dimension + 1 :][: self.rule.size * self.dimension]
        return numbers.real.reshape(-1, self.dimension)

    def key(self, index: int) -> jax.Array:
        return sampling.typed_key(_key_words(self.words, np.uint32(index)))

    def keep(self, row: int, value: float) -> None:
        self.ledger.values[row], self.ledger.evaluated[row] = value, True
        self.ledger.nfev += 1
        self.save()

    def tell(self) -> np.ndarray:
        """Books the new values, and moves on if the population is complete.

        Returns the estimate. An incomplete population stays, for a larger budget.
        """
        ledger, points, vector = self.ledger, self.points, self.vector
        complete = ledger.evaluated.all()
        if complete or (self.rule.learns_from_part and ledger.evaluated.any()):
            with jax.enable_x64(), jax.default_device(self.cpu):
                vector = np.asarray(self.next_turn(vector, ledger.values))
        estimate = self.estimate(vector)
        for row in np.flatnonzero(ledger.evaluated & ~ledger.booked):
            self._book(points[row], ledger.values[row], estimate)
        ledger.booked = ledger.evaluated.copy()
        if complete:
            self.vector, ledger.turns = vector, ledger.turns + 1
            ledger.values, ledger.evaluated, ledger.booked = self._nothing_evaluated()
        return estimate

    def close(self, estimate: np.ndarray, value: float) -> None:
        """Books the evaluation of the estimate."""
        self._book(estimate, value, estimate)
        self.ledger.closed_at = self.ledger.nfev = self.ledger.nfev + 1
        self.save()

    def _book(self, x: np.ndarray, value: float, estimate: np.ndarray) -> None:
        if value < self.ledger.best_value:
            self.ledger.best_x, self.ledger.best_value = x, value
        if self.history is not None:
            self.history.append(np.concatenate([[value], x, estimate]))

    def _contents(self) -> dict[str, Any]:
        return {"turn": self.packing.unpack(self.vector)[0], "ledger": self.ledger}

    def save(self) -> None:
        if self.path is not None:
            contents = self._contents() | {"history": np.array(self.history or [])}
            storage.write(self.path, _KIND, self.problem, contents)

    def attach(self, path: Any, problem: dict[str, Any]) -> None:
        """Resumes from `path`, or creates it at once, before anything is paid for."""
        self.path, self.problem = path, problem
        try:
            arrays = storage.read(path, _KIND, problem)
        except FileNotFoundError:
            self.save()
            return
        rows = arrays.pop("history")
        self.history = None if self.history is None else list(rows)
        contents = storage.restore(path, arrays, self._contents())
        self.vector = self.packing.pack((contents["turn"], self.rule), np)
        self.ledger = jax.tree.map(
            lambda x: x if x.ndim else x.item(), contents["ledger"]
        )
