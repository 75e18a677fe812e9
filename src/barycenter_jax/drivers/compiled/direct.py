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
from barycenter_jax.search.result import Result, map_points

_LONG = 500  # evaluations for each dimension, in which restarts get to every phase
# With less work than this in one point of every search, a short call takes milliseconds.
# Optimized code would save two thirds of those, and take seconds longer to compile.
_LITTLE_WORK = 2e4


class _Programs:
    """Those for one kind of request, cut into so many shares."""

    def __init__(
        self, prepare: Callable[[Any], Share], request: Any, shares: int
    ) -> None:
        space, is_batch = request[0].space, bool(request[0].searches)
        space = replace(space, fixed=())  # The programs must keep none of its arrays.

        def begin(whole: Share, index: Any) -> tuple[Searches, jax.Array]:
            searches = stages.begin(share := whole.part(index, shares))
            return searches, stages.following(share, searches, -1)

        def advance(
            stage: Stage, whole: Share, index: Any, searches: Searches
        ) -> Searches:
            return stages.advance(stage, whole.part(index, shares), searches)

        def plan(whole: Share, index: Any, searches: Searches, last: Any) -> Any:
            searches = stages.plan(share := whole.part(index, shares), searches)
            return searches, stages.following(share, searches, last)

        def finish(whole: Share, index: Any, searches: Searches) -> Result:
            share = whole.part(index, shares)
            result = errors.added(share, stages.finish(share, searches))
            return map_points(
                space.split,
                result if is_batch else jax.tree.map(lambda x: x[0], result),
            )

        self.prepare = jax.jit(lambda request: prepare(request))
        whole = self.prepare(request)
        self.stages, place = stages.of(whole), whole.problem.x0.sharding
        work = whole.size * work_of_a_point(whole.problem.objective, space.dimension)
        is_light = work < _LITTLE_WORK and whole.job is None
        self.effort = cores.least_effort() if is_light else None

        def shapes(tree: Any) -> Any:
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(
                    x.shape, x.dtype, weak_type=x.weak_type, sharding=place
                ),
                tree,
            )

        number = shapes(jax.typeof(np.int32(0)))
        first = jax.jit(begin)
        searches = first.eval_shape(shapes(whole), number)[0]
        inputs = shapes(whole), number, shapes(searches)
        self.sources: dict[Any, Any] = {
            "begin": (first, inputs[:2]),
            "plan": (jax.jit(plan, donate_argnums=2), (*inputs, number)),
            "finish": (jax.jit(finish), inputs),
        }
        for stage in self.stages:
            self.sources[stage] = (
                jax.jit(functools.partial(advance, stage), donate_argnums=2),
                inputs,
            )
        self.compiled: dict[Any, Future] = {}
        self.lock = threading.Lock()
        self.first = whole.problem.rule.schedule.first  # type: ignore[attr-defined]

    def order(self, name: Any) -> Future:
        """Starts to compile that program, unless that has been done."""
        with self.lock:
            if name not in self.compiled:
                program, inputs = self.sources[name]
                self.compiled[name] = cores.submit(
                    lambda: program.lower(*inputs).compile(self.effort)
                )
            return self.compiled[name]

    def __call__(self, name: Any, *arguments: Any) -> Any:
        return self.order(name).result()(*arguments)

    def solve(self, whole: Share, index: Any, job: Any) -> Result:
        searches, turn = self("begin", whole, index)
        while (now := int(turn)) >= 0 and not interrupts.is_called_off(job):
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

    # The longest to compile go first. Without restarts, a search may need no others.
    descent = [Stage.LOCAL] if programs.first == Stage.SCALE else []
    for name in *descent, programs.first, "begin", "plan", "finish":
        if name in programs.sources:
            programs.order(name)
    is_long = options.budget.max() >= _LONG * options.space.dimension
    may_end_soon = not options.method.restarts or np.any(options.target > -np.inf)
    for stage in programs.stages if is_long and not may_end_soon else ():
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
