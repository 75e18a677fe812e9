"""What the values on both sides of x0 say about the step along each axis.

Every test compares effects on f with one another, so none depends on the units of x or f.
Arrays are (axes, lanes), and lengths are multiples of the step that was tried.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

_STRAIGHT = 0.01  # a bend under this share of the slope: the optimum is 50 steps away
# effects, over the best fall seen, that call for another try
_WEAK, _STRONG = 1e-4, 1e3
_AIM = 0.01  # the share of that fall at which the next try of a weak axis aims
_LOPSIDED = 0.8  # slope over bend: f then explodes on one side, as no parabola does
LEAP = 30.0  # the factor between two tries, where the values do not suggest one
_MOST_BLIND = 5  # tries, each much shorter, while nothing falls at all
_NOISY_LEAP = 5.0  # Under noise, a step need only rise above it.
# A step of 1 is tried if the optimum seems to be at least this share of that away.
_NATURAL = 0.01
_NARROWEST, _WIDEST = 0.03, 3.0  # the most that evening out the bends may change a step
_BOLDEST = 3.0  # the most by which that and a distant optimum together may widen one
# Deviations of the logarithms of bends: what chance makes, and what says that units differ.
_SLACK, _UNEVEN = 1.0, 2.5
_UNMOVED = 0.01  # a constraint's change over its value, below which a step is too short


class Parabola(NamedTuple):
    """f(x0 + t step) - f(x0) = slope t + bend t^2, through two tries."""

    slope: jax.Array
    bend: jax.Array
    rise: jax.Array  # the larger change
    fall: jax.Array  # the gain on the better side, or 0

    @classmethod
    def through(cls, offsets: jax.Array, changes: jax.Array) -> Self:
        (a, b), (first, second) = offsets, changes / offsets
        bend = (second - first) / (b - a)
        fall = jnp.maximum(-changes.min(axis=0), 0)
        return cls(jnp.abs(first - bend * a), bend, jnp.abs(changes).max(axis=0), fall)

    @property
    def distance(self) -> jax.Array:
        """To the parabola's vertex."""
        return jnp.where(self.bend != 0, self.slope / jnp.abs(2 * self.bend), jnp.inf)


class Verdict(NamedTuple):
    fall: jax.Array  # the best gain along any axis
    flat: jax.Array
    too_short: jax.Array
    too_long: jax.Array
    factor: jax.Array  # for the next try


def _largest(x: jax.Array, where: jax.Array) -> jax.Array:
    return jnp.where(where, x, 0).max(axis=0)


def judge(
    found: Parabola,
    known: jax.Array,
    blur: jax.Array,
    noisy: jax.Array,
    unit: jax.Array,
    tries: jax.Array,
) -> Verdict:
    """`blur` is the least change that is not noise or rounding, and `unit` a step of 1."""
    slope, bend, rise, distance = (
        found.slope,
        jnp.abs(found.bend),
        found.rise,
        found.distance,
    )
    flat = known & (rise <= blur)
    straight = known & (bend < jnp.maximum(_STRAIGHT * slope, blur))
    believed = (distance > 1 / LEAP) & (slope < _LOPSIDED * bend)
    fall = _largest(found.fall, known & (found.fall > blur))
    # On the floor of a valley little or nothing falls, and a parabola's rise must serve.
    trusted = known & believed & ~flat & ((fall > 0) | (tries > 1))
    least_rise = _AIM * jnp.where(trusted, rise, jnp.inf).min(axis=0)
    level = jnp.minimum(least_rise, jnp.where(fall > 0, fall / _AIM, jnp.inf))
    level = jnp.maximum(fall, jnp.where(least_rise < jnp.inf, level, 0))
    weak = known & (rise < _WEAK * fall)
    strong = known & ~straight & (rise > _STRONG * jnp.maximum(level, blur))
    strong &= (level > 0) | (~noisy & (tries < _MOST_BLIND))

    leap = jnp.where(noisy, _NOISY_LEAP, LEAP ** jnp.maximum(tries - 1, 1))
    furthest = jnp.maximum(unit, leap)
    resolved = bend > blur
    towards = jnp.where(
        distance > _NATURAL * unit, jnp.maximum(unit, distance / 3), distance / 3
    )
    longer = jnp.where(straight, jnp.where(resolved, towards, furthest), 0)
    longer = jnp.maximum(longer, jnp.where(weak, jnp.sqrt(_AIM * fall / rise), 0))
    longer = jnp.clip(longer, _NOISY_LEAP, furthest)
    # Where f does not fall at all, nothing says how much shorter the step should be.
    shorter = jnp.sqrt(jnp.where(level > 0, level / rise, 0))
    shorter = jnp.where(known, jnp.maximum(shorter, LEAP**-tries), LEAP**-tries)
    too_short = flat | straight | weak
    return Verdict(fall, flat, too_short, strong, jnp.where(too_short, longer, shorter))


def restrained(verdict: Verdict, changes: jax.Array, values: jax.Array) -> Verdict:
    """The verdict where constraints, not the bend of f, may be what limits a step.

    `changes` is (2, axes, constraints, lanes), and `values` theirs at x0.
    """
    effect = jnp.abs(changes).max(axis=0)
    felt = (effect > _UNMOVED * jnp.abs(values)[None]).any(axis=1)
    return verdict._replace(
        flat=verdict.flat & (effect == 0).all(axis=1),
        too_short=verdict.too_short & ~felt,
        too_long=jnp.zeros_like(felt),
    )


def evened(found: Parabola, sound: jax.Array) -> jax.Array:
    """Factors that give the `sound` axes one bend, and a step in keeping with the way to go."""
    count = jnp.maximum(sound.sum(axis=0, dtype=found.bend.dtype), 1)
    logs = jnp.where(sound, jnp.log(jnp.abs(found.bend)), 0)
    even = jnp.clip(jnp.exp((logs.sum(axis=0) / count - logs) / 2), _NARROWEST, _WIDEST)
    way = jnp.sqrt(
        jnp.where(sound, (found.distance / even) ** 2, 0).sum(axis=0) / count
    )
    return jnp.where(sound, jnp.minimum(even * jnp.maximum(way / 2, 1), _BOLDEST), 1)


def share_a_unit(found: Parabola, sound: jax.Array, steps: jax.Array) -> jax.Array:
    """Whether one step for all axes would bend f about as evenly as their own steps do."""
    own = jnp.log(jnp.abs(found.bend))
    common = own - 2 * jnp.log(steps)

    def scatter(logs: jax.Array) -> jax.Array:
        return jnp.std(logs, axis=0, where=sound)

    even = scatter(common) < jnp.minimum(scatter(own) + _SLACK, _UNEVEN)
    return even & (2 * sound.sum(axis=0) > len(sound)) & (sound.sum(axis=0) > 1)
