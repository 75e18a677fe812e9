"""From checked options to a problem on flat vectors, and onto the cores."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax.base import cores, interrupts, meshes
from barycenter_jax.drivers.compiled import tiles
from barycenter_jax.drivers.compiled.loop import Plan, Problem
from barycenter_jax.methods.protocol import Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.objective import Objective
from barycenter_jax.search.options import Options
from barycenter_jax.search.result import Result, map_points

_FEWEST_PER_CORE = 64  # Fewer searches do not pay for a thread.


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
    numbers = options.words, options.budget, options.target
    problem = Problem(rule, objective, domain, x0, *numbers, options.ticket, plan)
    stacked = replace(
        jax.tree.map(lambda _: own_box, problem),
        objective=objective.stacked(count),
        x0=True,
        words=options.words.ndim > 1,
        budget=options.budget.ndim > 0,
        target=jnp.ndim(options.target) > 0,
        ticket=None if options.ticket is None else False,
    )
    problem = jax.lax.stop_gradient(problem)
    return meshes.varying_like(problem, problem), stacked


@jax.jit
def one(options: Options, objective: Objective) -> Result:
    problem, _ = _problem(options, objective, Plan(options.history, options.mesh))
    return map_points(options.space.split, tiles.run_one(problem))


def many(options: Options, objective: Objective) -> Result:
    count = options.searches or 1
    if options.mesh is not None or not cores.is_direct((options, objective)):
        return _share((options, objective, None), 0, 1)
    with interrupts.job() as job:
        shares = cores.on_each(
            _share, (options, objective, job), count // _FEWEST_PER_CORE
        )
    return _join(shares, count) if len(shares) > 1 else shares[0]


@jax.jit(static_argnums=2)
def _share(request: tuple[Options, Objective, Any], index: Any, shares: int) -> Result:
    """Runs share number `index` of the batch. The last may repeat the final search."""
    options, objective, job = request
    count = options.searches or 1
    size = math.ceil(count / shares)
    problem, stacked = _problem(options, objective, Plan(options.history))
    part = tiles.Part(index * size, size, count, shares, not stacked.words, job)
    return map_points(
        options.space.split, tiles.run_batch(problem, stacked, part, options.mesh)
    )


@jax.jit(static_argnums=1)
def _join(shares: list[Result], count: int) -> Result:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *shares)
