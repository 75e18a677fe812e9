"""A direct call runs each phase as a program of its own, and compiles only those it needs.

Those that it is sure to need are compiled side by side, while the first ones run.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import cores, interrupts, sizes
from barycenter_jax.base.constants import Constant
from barycenter_jax.drivers.compiled import errors, stages
from barycenter_jax.drivers.compiled.stages import Searches
from barycenter_jax.drivers.compiled.tiles import Share, work_of_a_point
from barycenter_jax.methods.adaptive.schedule import Stage
from barycenter_jax.problem.space import Space
from barycenter_jax.search.result import Result, map_points

_LONG = 500  # evaluations for each dimension, in which restarts get to every phase
# With less work than this in one point of every search, a short call takes milliseconds.
# Optimized code would save two thirds of those, and take seconds longer to compile.
_LITTLE_WORK = 2e4


def _plan(share: Share, searches: Searches, last: Any) -> tuple[Searches, jax.Array]:
    searches = stages.plan(share, searches)
    return searches, stages.following(share, searches, last)


def _finish(space: Space, is_batch: bool, share: Share, searches: Searches) -> Result:
    result = errors.added(share, stages.finish(share, searches))
    result = result if is_batch else jax.tree.map(lambda x: x[0], result)
    return map_points(space.split, result)


def _effort(whole: Share) -> dict[str, Any] | None:
    """The compiler's options."""
    work = work_of_a_point(whole.problem.objective, whole.problem.x0.shape[-1])
    is_light = whole.size * work < _LITTLE_WORK and whole.job is None
    return cores.least_effort() if is_light else None


def _shapes(tree: Any, place: Any) -> Any:
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(
            x.shape, x.dtype, weak_type=x.weak_type, sharding=place
        ),
        tree,
    )


class _Programs:
    """Those for one kind of request, cut into so many shares.

    They take the leaves of the whole batch as a list, which Python passes on soonest.
    """

    def __init__(
        self, prepare: Callable[[Any], Share], request: Any, shares: int
    ) -> None:
        structures: list[Any] = []

        def leaves(request: Any) -> list[jax.Array]:
            structures.append(jax.tree.structure(whole := prepare(request)))
            return jax.tree.leaves(whole)

        def program(task: Callable[..., Any], *fixed: Any, **options: Any) -> Any:
            def on_share(whole: list[jax.Array], index: Any, *others: Any) -> Any:
                share = structures[0].unflatten(whole)
                share = share.part(index, shares) if shares > 1 else share
                return task(*fixed, share, *others)

            return jax.jit(on_share, **options)

        self.prepare = jax.jit(leaves, compiler_options=cores.least_effort())
        arrays = self.prepare(request)
        whole = structures[0].unflatten(arrays)
        self.stages, self.first = stages.of(whole), whole.problem.rule.schedule.first
        place, self.effort = whole.problem.x0.sharding, _effort(whole)
        space = replace(request[0].space, fixed=())  # No program may keep its arrays.

        begin, number = program(stages.begin), _shapes(jax.typeof(np.int32(0)), place)
        inputs: Any = _shapes(arrays, place), number
        inputs += (_shapes(begin.eval_shape(*inputs), place),)
        self.sources: dict[Any, Any] = {
            "begin": (begin, inputs[:2]),
            "plan": (program(_plan, donate_argnums=2), (*inputs, number)),
            "finish": (program(_finish, space, bool(request[0].searches)), inputs),
        }
        for stage in self.stages:
            self.sources[stage] = (
                program(stages.advance, stage, donate_argnums=2),
                inputs,
            )
        self.compiled: dict[Any, Future] = {}
        self.lock = threading.Lock()

        # The quickest to trace keeps the compiler busy, and then the longest go first.
        descent = [Stage.LOCAL] if self.first == Stage.SCALE else []
        for name in "begin", *descent, self.first, "plan", "finish":
            if name in self.sources:
                self.order(name)

    def order(self, name: Any) -> Future:
        """Starts to compile that program, unless that has been done."""
        with self.lock:
            if name not in self.compiled:
                program, inputs = self.sources[name]
                self.compiled[name] = cores.compile_soon(program, inputs, self.effort)
            return self.compiled[name]

    def __call__(self, name: Any, *arguments: Any) -> Any:
        return self.order(name).result()(*arguments)

    def solve(self, whole: list[jax.Array], index: Any, job: Any) -> Result:
        searches = self("begin", whole, index)
        turn: Any = np.int32(self.stages.index(self.first))
        while (now := turn.item()) >= 0 and not interrupts.is_called_off(job):
            searches = self(self.stages[now], whole, index, searches)
            searches, turn = self("plan", whole, index, searches, turn)
        return self("finish", whole, index, searches)


# Each kind takes some 1500 memory maps, and Linux gives a process 65,530 by default.
@functools.lru_cache(maxsize=16)
def _cache(kind: Constant) -> list[_Programs]:
    return []


def run(prepare: Callable[[Any], Share], request: Any, shares: int) -> Result:
    """`prepare(request)` gives all of the searches as one share."""
    leaves, structure = jax.tree.flatten(request)
    settings: Any = jax.config
    kind = (
        structure,
        *map(jax.typeof, leaves),
        cores.places(leaves),
        shares,
        sizes.of(),
        settings.jax_enable_x64,
    )
    if not (found := _cache(Constant(None, key=kind))):
        found.append(_Programs(prepare, request, shares))
    programs, (options, _, job) = found[0], request
    is_long = options.budget.max() >= _LONG * options.space.dimension
    for stage in programs.stages if is_long and not options.may_end_early else ():
        programs.order(stage)

    whole = programs.prepare(request)
    if job is None and shares == 1:
        return programs.solve(whole, np.int32(0), job)
    running = [
        cores.submit(programs.solve, whole, np.int32(n), job) for n in range(shares)
    ]
    return joined([future.result() for future in running], options.searches)


def joined(shares: list[Result], count: int) -> Result:
    return shares[0] if len(shares) == 1 else _concatenated(shares, count)


@jax.jit(static_argnums=1)
def _concatenated(shares: list[Result], count: int) -> Result:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *shares)
