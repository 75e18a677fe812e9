"""From checked options to a problem on flat vectors, and to the runner that solves it."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from barycenter_jax.base import checks, cores, interrupts, meshes, sizes, xp
from barycenter_jax.base.leaves import has_dtype
from barycenter_jax.base.pytrees import replace
from barycenter_jax.methods.protocol import Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.problem.space import Space
from barycenter_jax.search.options import Options, check_history
from barycenter_jax.search.result import Result, map_points

from . import engines, host, traced
from .tile import Layout, Problem
from .traced import TracedRunner

_FEWEST_PER_CORE = 64  # Fewer searches do not pay for a thread.
# XLA may join a loop's kernels into one, at a cost that grows with their number squared.
_MANY_KERNELS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


@xp.lenient()
def run(options: Options, objective: TracedObjective, jit: bool | None) -> Result:
    """Runs the searches on the engine that suits the call.

    The result holds JAX arrays, and each of its points is a list of the searched leaves of x.
    """
    is_direct = cores.is_direct((options, objective))
    if meter := engines.host_meter(jit, options, objective, is_direct):
        with contextlib.suppress(engines.OverLimit):
            result = _on_host(xp.to_numpy(options), objective, meter)
            if jit is None:
                engines.note_host_call(options, objective, meter)
            return jax.device_put(result, meshes.committed_device((options, objective)))
    if options.bar_id is not None and sizes.host() is None:
        raise ValueError(
            "progress=True needs the CPU as a device. Add it to JAX_PLATFORMS, as in "
            "JAX_PLATFORMS=cuda,cpu."
        )
    if is_direct:
        return _on_cores(options, objective)
    objective = jax.tree.map(_without_gradient(), objective)
    return _traced((options, objective, None), 0, 1, may_be_mapped=True)


def _without_gradient() -> Callable[[Any], Any]:
    """A `stop_gradient` that warns, the first time that it has a gradient to stop."""
    messages = [
        "A gradient has reached the data of a search, and counts as 0. See 'Gradients of a "
        "minimum' in docs/searching.md, or use jax.lax.stop_gradient on the data."
    ]
    stop = jax.custom_jvp(lambda x: x)

    def rule(primals: Any, tangents: Any) -> Any:
        if messages and not isinstance(tangents[0], SymbolicZero):
            checks.warn(messages.pop())
        return primals[0], jnp.zeros_like(primals[0])

    stop.defjvp(rule, symbolic_zeros=True)
    return lambda x: stop(x) if checks.is_traced(x) and has_dtype(x, jnp.inexact) else x


def _problem(options: Options, objective: TracedObjective) -> tuple[Problem, Problem]:
    """The problem, and for each of its leaves whether it leads with searches."""
    space, domain, count = options.space, options.domain, options.searches
    layout = Layout(
        dimension=space.dimension,
        history=options.history,
        searches=count or 1,
        splits_key=bool(count) and options.key_data.ndim == 1,
        end_apart=options.has_target or options.budget.ndim > 0,
        is_exact=options.is_taken_as_exact,
        population_mesh=None if count else options.mesh,
    )

    def rule_in(domain: Domain) -> Rule:
        return options.method._rule(space, domain, options.context)

    rule = rule_in(domain)
    options.check_memory(rule.size // meshes.size(layout.population_mesh))
    problem = Problem(
        rule=rule,
        objective=objective,
        domain=domain,
        x0=space.ravel(options.starts, (count,) if count else ()),
        key_data=options.key_data,
        budget=options.budget,
        max_evals=options.max_evals,
        target=xp.asarray(options.target, objective.dtype),
        loss=options.loss,
        bar_id=options.bar_id,
        layout=layout,
    )
    # With the bounds of one search, a leaf that depends on them has one axis less.
    alone = jax.tree.map(lambda side: side[0] if side.ndim > 1 else side, domain)
    single = replace(
        problem, rule=rule_in(alone), domain=alone, objective=objective.batched(count)
    )
    batched = replace(
        jax.tree.map(lambda a, b: np.ndim(a) > np.ndim(b), problem, single),
        objective=single.objective,
        x0=bool(count),
        key_data=options.key_data.ndim > 1,
        budget=options.budget.ndim > 0,
        max_evals=options.budget.ndim > 0,
        target=problem.target.ndim > 0,
        loss=jax.tree.map(lambda x: x.ndim > 0, options.loss),
    )
    return problem, batched


def _on_host(
    options: Options, objective: TracedObjective, meter: engines.Meter
) -> Result:
    """Runs the searches on NumPy."""
    result = host.run(*_problem(options, objective), meter)
    result = result if options.searches else jax.tree.map(lambda x: x[0], result)
    return map_points(Space.split, options.space, result)


def _on_cores(options: Options, objective: TracedObjective) -> Result:
    """Runs a share of the searches on each core, where Ctrl-C can stop them."""
    count, d = options.searches or 1, options.space.dimension
    work = count * float(options.budget.max()) * traced.work_of_a_point(objective, d)
    shares = 1 if options.mesh else cores.shares(count // _FEWEST_PER_CORE)
    has_many_leaves = len(options.starts) > sizes.of().fixed_slices
    with interrupts.job(work if objective.cost.is_known else np.inf) as job:
        request = options, objective, job
        if job is None and shares == 1 and not has_many_leaves:
            return _traced(request, 0, 1)
        flags = _MANY_KERNELS if has_many_leaves else {}
        parts = cores.on_each(_traced, request, shares, **flags)
    return parts[0] if len(parts) == 1 else _concatenate(parts, count)


@jax.jit(static_argnums=1)
def _concatenate(parts: list[Result], count: int) -> Result:
    """Joins the shares' results, and drops the padding beyond `count` searches."""
    return jax.tree.map(lambda *part: jnp.concatenate(part)[:count], *parts)


@jax.jit(static_argnums=2, static_argnames="may_be_mapped")
def _traced(
    request: tuple[Options, TracedObjective, Any],
    index: Any,
    shares: int,
    *,
    may_be_mapped: bool = False,
) -> Result:
    """Runs part `index` of so many `shares` of the searches, as one program."""
    options, objective, job = request
    problem, batched = _problem(options, objective)
    problem = jax.lax.stop_gradient(problem)
    problem = meshes.varying_like(problem, problem)
    if options.searches:
        runner = TracedRunner.of(problem, batched, job).part(index, shares)
        result = _on_devices(runner, options.mesh)
    else:
        result = (_run_mappable if may_be_mapped else _run_single)(problem, job)
    return map_points(Space.split, options.space, result)


def _on_devices(runner: TracedRunner, mesh: Mesh | None) -> Result:
    """Runs an equal part of the searches on each device, and gathers the results."""
    if mesh is None:
        return runner.run()

    def solve(runner: TracedRunner) -> Result:
        own = runner.part(jax.lax.axis_index(meshes.axes(mesh)), mesh.size)
        results = jax.lax.all_gather(own.run(), meshes.axes(mesh), tiled=True)
        return jax.tree.map(lambda x: x[: runner.size], results)

    return meshes.on_each_device(solve, mesh, replace(runner, sizes=sizes.of(mesh)))


@xp.lenient()
def _run_batch(count: int, batched: Any, problem: Problem, job: Any) -> Result:
    """Runs so many searches, where `batched` marks the leaves that have one entry for each."""
    layout = problem.layout
    check_history(layout.history * count, problem.x0.shape[-1], problem.x0.dtype)
    layout = layout._replace(
        searches=count, end_apart=layout.end_apart or batched.budget
    )
    runner = TracedRunner.of(replace(problem, layout=layout), batched, job)
    return meshes.on_each_device(TracedRunner.run, layout.population_mesh, runner)


def _run_single(problem: Problem, job: Any) -> Result:
    """Runs a single search as a batch of one."""
    result = _run_batch(1, jax.tree.map(lambda _: False, problem), problem, job)
    return jax.tree.map(lambda x: x[0], result)


# Under `vmap` one search becomes a batch, in the tuned layout. A direct call goes without
# this, since jax 0.10 cannot pass a `Ref` through it.
_run_mappable = jax.custom_batching.custom_vmap(_run_single)


@_run_mappable.def_vmap
def _vmap_rule(
    count: int, batched: Any, problem: Problem, job: Any
) -> tuple[Result, Any]:
    """The rule of `vmap` for one search: it becomes a batch of `count`."""
    result = _run_batch(count, batched[0], problem, job)
    return result, jax.tree.map(lambda _: True, result)
