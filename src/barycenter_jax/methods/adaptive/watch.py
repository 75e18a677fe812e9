"""Watching one run's values, to tell progress from convergence and from noise.

Every test compares values with their own spread or resolution, so none depends on
the units of f.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.methods.adaptive.selection import Selection


class Watch(NamedTuple):
    least: jax.Array  # of the last population
    best: jax.Array  # of the run
    spread: jax.Array  # a fading mean of median - least
    widest: jax.Array  # the run's largest sigma
    filled: jax.Array  # populations in the present window
    level: jax.Array  # their mean median
    level_before: jax.Array  # that of the window before


class Findings(NamedTuple):
    converged: jax.Array  # nothing more can be resolved here
    outdone: jax.Array  # the run is settling above an earlier one
    stalled: jax.Array  # values still differ, but no longer fall: noise, or ruggedness
    brisk: jax.Array  # values fall faster than noise could explain


def begin(sigma: jax.Array) -> Watch:
    zero = jnp.zeros_like(sigma)
    none = zero + jnp.inf
    return Watch(none, none, zero, sigma, zero, zero, none)


def overshoots(watch: Watch, seen: Selection, sigma: jax.Array) -> jax.Array:
    """A wide population on a plateau around a known hollow tells as little as failures."""
    return seen.flat & (seen.least > watch.best) & (sigma > 0.1 * watch.widest)


def observe(
    watch: Watch,
    seen: Selection,
    sigma: jax.Array,
    finest: jax.Array,
    window: jax.Array,
    record: jax.Array,
    dimension: int,
) -> tuple[Watch, Findings]:
    """Takes in one population with a finite value.

    `finest` is the sigma that rounding of x would swallow, `window` the number of
    populations to judge progress by, and `record` the value where the best earlier run
    ended.
    """
    precision = max(2 * float(jnp.finfo(sigma.dtype).eps), 1e-13)
    width = seen.median - seen.least
    spread = jnp.where(watch.best < jnp.inf, 0.7 * watch.spread + 0.3 * width, width)
    best, widest = jnp.minimum(watch.best, seen.least), jnp.maximum(watch.widest, sigma)
    filled = watch.filled + 1
    level = watch.level + (seen.median - watch.level) / filled

    full, drop = filled >= window, watch.level_before - level
    stalled = full & (drop <= 0.1 * spread)
    resolution = precision * jnp.abs(seen.least) + jnp.finfo(sigma.dtype).tiny
    # Equal values mean a plateau to cross, unless the run has closed in on them.
    unresolved = (spread <= resolution) & (sigma < 0.01 * widest)
    unresolved |= seen.flat & (sigma < 0.5 * widest)
    # Rounding errors look like noise, but averaging them leads nowhere.
    rounding = (spread <= 100 * resolution) | (sigma < 1000 * finest)
    converged = unresolved | (sigma < finest) | (stalled & rounding)

    brisk = full & (drop > spread) & (drop < jnp.inf)
    behind = best - record
    outdone = (behind > 0.5 * dimension**1.5 * spread) & (sigma < 0.3 * widest)
    findings = Findings(converged, outdone, stalled & ~converged, brisk)
    watch = Watch(
        seen.least,
        best,
        spread,
        widest,
        jnp.where(full, 0, filled),
        jnp.where(full, 0, level),
        jnp.where(full, jnp.where(stalled, jnp.inf, level), watch.level_before),
    )
    return watch, findings
