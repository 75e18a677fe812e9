"""From checked options to a problem on flat vectors, and to the runner that solves it."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from barycenter_jax.base import checks, cores, meshes, sizes, xp
from barycenter_jax.base.pytrees import replace
from barycenter_jax.methods.protocol import Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.problem.space import Space
from barycenter_jax.search.options import Options, check_history
from barycenter_jax.search.result import Result, map_points
from barycenter_jax.search.watching import Watch

from . import derivatives, engines, host, jobs, traced
from .tile import Layout, Problem
from .traced import TracedRunner

_FEWEST_PER_CORE = 64  # Fewer searches do not pay for a thread.
# XLA may join a loop's kernels into one, at a cost that grows with their number squared.
_MANY_KERNELS = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


@xp.lenient()
def run(
    options: Options,
    objective: TracedObjective,
    jit: bool | None,
    watch: Watch,
    shape: Callable[[Result], Result],
) -> Result:
    """Runs the searches on the engine that suits the call.

    The result holds JAX arrays, and each of its points is a list of the searched leaves of x.
    `shape` makes such a result the user's.
    """
    options = replace(options, is_watched=watch.is_set)
    if (options.bar_id is not None or watch.is_set) and sizes.host() is None:
        raise ValueError(
            "progress, callback and time_limit need the CPU as a device. Add it to "
            "JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu."
        )
    if cores.is_direct((options, objective)):
        return _direct(options, objective, jit, watch, shape)
    if watch.is_set:
        raise ValueError(
            "callback and time_limit need a direct call, not one under jit, vmap or another "
            "transformation. Use max_evals or target there."
        )
    inputs = options, objective
    settings, fixed = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if checks.is_traced(x) else x, inputs
    )
    if checks.is_traced(inputs) and not checks.is_traced((settings, fixed)):
        with jax.core.eval_context():  # Under `grad` alone, all numbers are known.
            result = _direct(settings, fixed, jit, watch, shape)
    else:
        engines.check_jit(jit, "under jit, vmap or another transformation")
        request = settings, fixed, None
        result = _traced(request, 0, 1, is_mapped=_is_mapped(request) or None)
    return derivatives.with_derivatives(result, options, objective)


def _direct(
    options: Options,
    objective: TracedObjective,
    jit: bool | None,
    watch: Watch,
    shape: Callable[[Result], Result],
) -> Result:
    """Runs the searches at once, as a job that can be watched and stopped."""
    space, count = options.space, options.searches

    def from_flat(result: Result) -> Result:
        result = result if count else jax.tree.map(lambda x: x[0], result)
        return map_points(Space.split, space, result)

    x0 = space.ravel(xp.to_numpy(options.starts), (count or 1,))
    job = jobs.Job(watch, x0, lambda result: shape(from_flat(result)))
    with jobs.running(job):
        if meter := engines.host_meter(jit, options, objective, watch):
            with contextlib.suppress(engines.OverLimit):
                problem, batched = _problem(
                    xp.to_numpy(options), objective, watch.is_set
                )
                result = from_flat(host.run(problem, batched, meter, job))
                if jit is None:
                    engines.note_host_call(options, objective, meter)
                return jax.device_put(
                    result, meshes.committed_device((options, objective))
                )
        return _on_cores(options, objective, job.number)


def _problem(
    options: Options, objective: TracedObjective, may_stop: bool
) -> tuple[Problem, Problem]:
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
        is_watched=options.is_watched,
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
        stop=np.int32(0) if may_stop else None,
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


def _on_cores(options: Options, objective: TracedObjective, job: Any) -> Result:
    """Runs a share of the searches on each core, where Ctrl-C can stop them."""
    count, d = options.searches or 1, options.space.dimension
    work = count * float(options.budget.max()) * traced.work_of_a_point(objective, d)
    shares = 1 if options.mesh else cores.shares(count // _FEWEST_PER_CORE)
    has_many_leaves = len(options.starts) > sizes.of().fixed_slices
    # Nobody would interrupt so little work, and JAX's callbacks need the CPU as a device.
    is_long = work > jobs.WORK_BETWEEN or not objective.cost.is_known
    job = job if options.is_watched or (is_long and sizes.host()) else None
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


@jax.jit(static_argnums=2, static_argnames="is_mapped")
def _traced(
    request: tuple[Options, TracedObjective, Any],
    index: Any,
    shares: int,
    *,
    is_mapped: bool | None = False,
) -> Result:
    """Runs part `index` of so many `shares` of the searches, as one program.

    `is_mapped` says whether that is under `vmap`, or is None if a later `vmap` may map it.
    """
    options, objective, job = request
    problem, batched = _problem(options, objective, job is not None)
    problem = meshes.varying_like(problem, problem)
    if options.searches:
        runner = TracedRunner.of(problem, batched, job).part(index, shares)
        result = _on_devices(runner, options.mesh)
    elif is_mapped is False:  # jax 0.10 cannot pass a `Ref` through `custom_vmap`.
        result = _run_single(problem, job)
    else:
        result = _run_mappable(problem, request, bool(is_mapped))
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


def _run_mappable(problem: Problem, request: Any, is_mapped: bool) -> Result:
    """Runs a single search, which `vmap` turns into a batch in the tuned layout.

    JAX traces the single search first. If it `is_mapped` it never runs, so an outline does.
    The `request` goes along, so that the rule applies whichever of its leaves are mapped.
    """

    @jax.custom_batching.custom_vmap
    def search(problem: Problem, _: Any) -> Result:
        layout = problem.layout._replace(is_outline=is_mapped)
        return _run_single(replace(problem, layout=layout), None)

    @search.def_vmap
    def searches(count: int, batched: Any, problem: Problem, _: Any) -> Any:
        result = _run_batch(count, batched[0], problem, None)
        return result, jax.tree.map(lambda _: True, result)

    return search(problem, request if is_mapped else None)


def _is_mapped(tree: Any) -> bool:
    """Whether `vmap` is mapping over one of the leaves just now."""
    counts: list[int] = []
    probe = jax.custom_batching.custom_vmap(lambda _: ())

    @probe.def_vmap
    def rule(count: int, *_: Any) -> Any:
        counts.append(count)
        return (), ()

    probe([x for x in jax.tree.leaves(tree) if checks.is_traced(x)])
    return bool(counts)
