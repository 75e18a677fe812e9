"""From checked options to a problem on flat vectors, and onto the cores."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from barycenter_jax.base import cores, interrupts, lanes, meshes, sizes
from barycenter_jax.drivers.compiled import direct, errors, loop, stages, tiles
from barycenter_jax.drivers.compiled.loop import Plan, Problem
from barycenter_jax.drivers.compiled.tiles import Share
from barycenter_jax.methods.adaptive import Adaptive
from barycenter_jax.methods.adaptive.machine import Machine
from barycenter_jax.methods.protocol import Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.objective import Objective
from barycenter_jax.search.options import Options, check_history
from barycenter_jax.search.result import Result, map_points

_FEWEST_PER_CORE = 64  # Fewer searches do not pay for a thread.


def run(options: Options, objective: Objective) -> Result:
    """The result, with each point as the searched leaves of x."""
    if options.ticket is not None and sizes.host() is None:
        raise ValueError(
            "progress=True needs the CPU as a device. Add it to JAX_PLATFORMS, as in "
            "JAX_PLATFORMS=cuda,cpu."
        )
    if not cores.is_direct((options, objective)):
        return _whole((options, objective, None), 0, 1)
    count, d = options.searches or 1, options.space.dimension
    work = count * float(options.budget.max()) * tiles.work_of_a_point(objective, d)
    shares = 1 if options.mesh else cores.shares(count // _FEWEST_PER_CORE)
    with interrupts.job(work) as job:
        request = options, objective, job
        if options.mesh is None and isinstance(options.method, Adaptive):
            return direct.run(_prepared, request, shares)
        many_leaves = len(options.starts) > sizes.of().fixed_slices
        if job is None and shares == 1 and not many_leaves:
            return _whole(request, 0, 1)
        results = cores.on_each(_whole, request, shares, many_kernels=many_leaves)
        return direct.joined(results, count)


def _problem(
    options: Options, objective: Objective, plan: Plan
) -> tuple[Problem, Problem]:
    """The problem, and for each of its leaves whether it leads with searches."""
    space, domain, count = options.space, options.domain, options.searches

    def rule_in(domain: Domain) -> Rule:
        return options.method._rule(space, domain, foreign=False)

    own_box = any(side.ndim > 1 for side in jax.tree.leaves(domain))
    if own_box:
        shape = count, space.dimension
        domain = jax.tree.map(lambda side: jnp.broadcast_to(side, shape), domain)
    rule = jax.vmap(rule_in)(domain) if own_box else rule_in(domain)
    options.check_memory(rule.size // meshes.size(plan.population_mesh))
    x0 = space.ravel(options.starts, (count,) if count else ())
    numbers = (
        options.words,
        options.budget,
        options.max_evals,
        options.target,
        options.loss,
    )
    problem = Problem(rule, objective, domain, x0, *numbers, options.ticket, plan)
    stacked = replace(
        jax.tree.map(lambda _: own_box, problem),
        objective=objective.stacked(count),
        x0=bool(count),
        words=options.words.ndim > 1,
        budget=options.budget.ndim > 0,
        max_evals=options.budget.ndim > 0,
        loss=jax.tree.map(lambda x: x.ndim > 0, options.loss),
        target=jnp.ndim(options.target) > 0,
        ticket=None if options.ticket is None else False,
    )
    problem = jax.lax.stop_gradient(problem)
    return meshes.varying_like(problem, problem), stacked


def _prepared(request: tuple[Options, Objective, Any]) -> Share:
    """All of the searches as one share."""
    options, objective, job = request
    plan = Plan(options.history, None if options.searches else options.mesh)
    problem, stacked = _problem(options, objective, plan)
    splits_key = bool(options.searches) and not stacked.words
    return replace(
        Share.of(problem, stacked, options.searches or 1, splits_key), job=job
    )


@jax.jit(static_argnums=2)
def _whole(request: tuple[Options, Objective, Any], index: Any, shares: int) -> Result:
    """Runs share number `index` as one program."""
    options, share = request[0], _prepared(request)
    if options.searches:
        result = _on_devices(share.part(index, shares), options.mesh)
    else:
        result = _alone(share.problem, share.job)
    return map_points(options.space.split, result)


@lanes.broadcasting()
def _solved(share: Share) -> Result:
    def search(share: Share) -> Result:
        if isinstance(share.problem.rule, Machine):
            return stages.run(share)
        share, width, alarm = share.planned(share.problem.rule.beats)
        return share.map(
            lambda tile, _, alarm: loop.run_whole(tile, alarm), width, None, alarm
        )

    def solve(share: Share) -> Result:
        return errors.added(share, search(share))

    return meshes.on_each_device(solve, share.problem.plan.population_mesh, share)


def _on_devices(share: Share, mesh: Mesh | None) -> Result:
    """Deals the searches of a share to the devices."""
    if mesh is None:
        return _solved(share)

    def solve(share: Share) -> Result:
        own = share.part(jax.lax.axis_index(meshes.axes(mesh)), mesh.size)
        results = jax.lax.all_gather(_solved(own), meshes.axes(mesh), tiled=True)
        return jax.tree.map(lambda x: x[: share.size], results)

    return meshes.on_each_device(solve, mesh, replace(share, sizes=sizes.of(mesh)))


def _stacked(count: int, stacked: Any, problem: Problem, job: Any) -> Result:
    check_history(problem.plan.history * count, problem.x0.shape[-1], problem.x0.dtype)
    return _solved(replace(Share.of(problem, stacked, count, False), job=job))


@jax.custom_batching.custom_vmap
def _alone(problem: Problem, job: Any) -> Result:
    """Runs one search. Under `vmap` it becomes a batch, in the tuned layout."""
    result = _stacked(1, jax.tree.map(lambda _: False, problem), problem, job)
    return jax.tree.map(lambda x: x[0], result)


@_alone.def_vmap
def _mapped(count: int, stacked: Any, problem: Problem, job: Any) -> tuple[Result, Any]:
    result = _stacked(count, stacked[0], problem, job)
    return result, jax.tree.map(lambda _: True, result)
