"""Finding each coordinate's scale, by trying two steps along each axis from x0.

A round tries every axis that is still in doubt, and `sizing` judges the values. x0 itself
is tested twice, which shows any noise. Points are known by where they lie, so they may be
told in any order and among others.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.methods.adaptive import sizing
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.axes import Axes
from barycenter_jax.methods.adaptive.restarts import Opening, Scales
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain

_SHARE_OF_START = 0.2  # People's guesses are seldom closer than this.
_TIGHT = 10  # Bounds whose quarter is within this multiple of |x0| give the first step.
_LOOSE = 1e6  # Bounds whose quarter exceeds this multiple of |x0| and of 1 say nothing.
_MOST_TRIES, _MOST_IN_VAIN = 8, 4  # of an axis; and of one that shows no bend
_CLOSE_ENOUGH = 10.0  # between a step that is too short and one that is too long
_NOISE, _ROUNDING = 10, 30  # multiples of each that a change must exceed
_PATIENCE = 64  # points told beyond a round's own, after which its others count as lost
_COMMON = 0.7  # of the size of x0: the step of coordinates that share a unit
_SLIGHT = 0.01  # of the best fall along any axis
_CUT = 0.3  # the share of a step that a bound or rounding may take
_STRAY = 100  # steps from x0, beyond which the search does not start
_SURE = 3  # times the share of the start: the size of x0 itself, about


class _Layout(NamedTuple):
    """What follows from x0 and the domain."""

    axes: Axes
    first: jax.Array  # each coordinate's first step
    unit: jax.Array  # its step if x0 says nothing: a quarter of its bounds, or 1
    room: jax.Array  # the longest step that its bounds allow
    free: jax.Array  # whether it is real and has room to move

    @classmethod
    def of(cls, x0: jax.Array, domain: Domain) -> Self:
        size, unit = jnp.abs(x0), jnp.ones_like(x0)
        free, tight, quarter = unit > 0, unit < 0, unit * jnp.inf
        if domain.box is not None:
            quarter = domain.box.upper / 4 - domain.box.lower / 4
            free &= quarter > 0
            bounded = free & (quarter < _LOOSE * jnp.maximum(size, 1))
            unit, tight = (
                jnp.where(bounded, quarter, 1),
                bounded & (quarter < _TIGHT * size),
            )
        is_zero = size < jnp.finfo(x0.dtype).tiny / jnp.finfo(x0.dtype).eps
        first = jnp.where(tight | is_zero, unit, _SHARE_OF_START * size)
        if domain.kinds is not None:
            whole = domain.kinds.is_whole[:, None]
            first, free = (
                jnp.where(whole, jnp.maximum(first, unit), first),
                free & ~whole,
            )
        return cls(
            Axes.of(first), first, unit, jnp.where(quarter > 0, quarter, unit), free
        )


@pytree
class Probe:
    """Arrays have a row for each axis. Steps are multiples of the first one."""

    on: jax.Array = saved("probe/on")
    x0: jax.Array = saved("probe/start")
    centre: Archive = saved("probe/centre")  # the two tests of x0
    best: Archive = saved("probe/best")
    step: jax.Array = saved("probe/step")
    longest_short: jax.Array = saved("probe/too short")
    shortest_long: jax.Array = saved("probe/too long")
    tries: jax.Array = saved("probe/tries")
    side: jax.Array = saved("probe/side")  # 1 or -1 if f fails on the other one, or 0
    # For the two tries, (2, axes, ...): where they lay, in steps, and what they gave.
    offsets: jax.Array = saved("probe/offsets")
    values: jax.Array = saved("probe/values", level=True)
    constraints: jax.Array | None = saved("probe/constraints")
    due: jax.Array = saved("probe/due")  # in this round
    centres: jax.Array = saved("probe/centres")  # how many tests of x0 have been told
    retests: jax.Array = saved("probe/retests")  # whether this round opens with them
    noise: jax.Array = saved("probe/noise")  # between those of earlier rounds
    told: jax.Array = saved("probe/told")  # points in this round
    since: jax.Array = saved("probe/since")  # the clock's step when it began

    @classmethod
    def begin(cls, x0: jax.Array, domain: Domain) -> Self:
        layout, rows = _Layout.of(x0, domain), domain.counts.rows
        due = layout.axes.total(layout.free.astype(x0.dtype)) > 0
        zero, count = jnp.zeros_like(due, x0.dtype), jnp.zeros_like(x0[0], jnp.int32)
        pair = jnp.stack([zero, zero])
        return cls(
            on=count == 0,
            x0=x0,
            centre=Archive.empty(2, x0[:1], rows),
            best=Archive.empty(1, x0, rows),
            step=zero + 1,
            longest_short=zero,
            shortest_long=zero + jnp.inf,
            tries=zero + 1,
            side=zero,
            offsets=pair,
            values=pair,
            constraints=jnp.repeat(pair[:, :, None], rows, axis=2) if rows else None,
            due=due,
            centres=count,
            retests=count == 0,
            noise=zero[0],
            told=count,
            since=count,
        )

    def points(self, places: jax.Array, domain: Domain) -> tuple[jax.Array, jax.Array]:
        """The round's points at (rows, lanes) places in its queue, and which there are."""
        places -= jnp.where(self.retests, 2, 0)
        turn = jnp.cumsum(self.due, axis=0) - 1
        chosen = self.due[None] & (turn[None] == places[:, None] // 2)
        layout = _Layout.of(self.x0, domain)
        moves, planned = self._moves(layout), self._planned(layout, domain)
        offsets = jnp.where(places[:, None] % 2 == 0, planned[0], planned[1])
        moved = (
            self.x0[None]
            + layout.axes.spread(jnp.where(chosen, offsets, 0)) * moves[None]
        )
        return clip(moved, domain.box), chosen.any(axis=1) | (places < 0)

    def observed(self, told: Archive, step: jax.Array, domain: Domain) -> Self:
        """Takes in any points, and ends the round if it is complete."""
        layout = _Layout.of(self.x0, domain)
        probe = self._filed(told, layout, domain)
        answered = (probe.offsets != 0).all(axis=0) | ~probe.due
        complete = answered.all(axis=0) & (probe.centres >= 2)
        lost = probe.told > 4 * probe.due.sum(axis=0) + _PATIENCE
        probe = select(complete, probe._next_round(layout, domain, step), probe)
        over = jnp.where(complete, ~probe.due.any(axis=0) & ~probe.retests, lost)
        return replace(probe, on=self.on & ~over)

    def guess(self, domain: Domain) -> Opening:
        """The opening before anything is known."""
        first = _Layout.of(self.x0, domain).first
        return Opening(self.best, Scales(first, first, first), ~self.on)

    def opening(self, domain: Domain) -> Opening:
        """Where, and with what scales, the search should begin."""
        layout = _Layout.of(self.x0, domain)
        spread, first = layout.axes.spread, layout.first
        found, known = self._parabolas()
        blur, noisy = self._blur()
        bent = known & (jnp.abs(found.bend) > blur) & (found.distance < 2 * sizing.LEAP)
        factor = self.step * (1 if domain.counts.rows else sizing.evened(found, bent))
        # A step that showed no bend is no better than the guess. If none changed f at all,
        # x0 may be small by accident.
        natural = jnp.maximum(first, layout.unit)
        flat = spread((found.rise <= blur) & known & (self.shortest_long == jnp.inf))
        lone = jnp.all(flat | ~layout.free, axis=0)
        scale = jnp.where(
            spread(bent),
            first * spread(factor),
            jnp.minimum(first * spread(factor), natural),
        )
        scale = jnp.where(
            flat & (domain.counts.rows == 0), jnp.where(lone, natural, first), scale
        )
        # At a kink or a minimum nothing falls however short the step, which proves no scale.
        futile = (found.rise <= blur) | ~bent | (found.distance < 1 / sizing.LEAP)
        futile = (futile & (found.fall <= blur) | ~known).all(axis=0) & known.any(
            axis=0
        )
        scale = jnp.where(futile, jnp.maximum(scale, first / sizing.LEAP), scale)
        scale = jnp.where(layout.free, scale, first)

        # Restarts trust x0 and the bounds more, and f less.
        grown = spread(self.step > 1)
        modest = jnp.where(grown, jnp.minimum(scale, natural), scale)
        room = jnp.where(grown, natural, jnp.minimum(_SURE * first, natural)) / modest
        wide = modest * jnp.clip(jnp.exp(jnp.log(room).mean(axis=0)), 1, sizing.LEAP)
        # Where the coordinates share one unit, one that starts near 0 does so by chance.
        shared = sizing.share_a_unit(found, bent, layout.axes.mean(first) * self.step)
        shared &= layout.free.all(axis=0) & (domain.counts.rows == 0)
        # Otherwise x0 is already near a minimum.
        shared &= (self.step >= 1).all(axis=0)
        common = jnp.maximum(
            _COMMON * _typical(self.x0), jnp.exp(jnp.log(scale).mean(axis=0))
        )
        common = jnp.minimum(common, layout.room)
        present, wide = (jnp.where(shared, common, x) for x in (scale, wide))
        return Opening(self.best, Scales(present, scale, wide), noisy)

    def _moves(self, layout: _Layout) -> jax.Array:
        """How far each coordinate goes in one step along its axis."""
        step = (
            layout.first
            * layout.axes.spread(self.step)
            * layout.axes.direction(self.x0)
        )
        return jnp.where(layout.free, step, 0)

    def _planned(self, layout: _Layout, domain: Domain) -> jax.Array:
        """The two offsets: a step to each side, or two to the one side that is open."""
        side, box = self.side, domain.box
        if box is not None and layout.axes.members is None:
            above, below, moves = (
                box.upper - self.x0,
                self.x0 - box.lower,
                self._moves(layout),
            )
            cramped = jnp.minimum(above, below) < moves * (1 - _CUT / 2)
            side = jnp.where(cramped, jnp.where(above > below, 1, -1), side)
        return jnp.stack(
            [jnp.where(side == 0, 1, side), jnp.where(side == 0, -1, side / 2)]
        )

    def _filed(self, told: Archive, layout: _Layout, domain: Domain) -> Self:
        """Puts each point that is one of the round's in its place."""
        axes, moves = layout.axes, self._moves(layout)
        shifts = told.points - self.x0[None]
        moved = axes.total((shifts != 0).astype(shifts.dtype))
        steps = axes.total(jnp.where(shifts != 0, shifts / moves[None], 0)) / moved
        alone = (
            (moved > 0) & ((moved > 0).sum(axis=1, keepdims=True) == 1) & self.due[None]
        )
        planned = self._planned(layout, domain)[:, None]
        # This is (2, rows, axes, lanes).
        missed = jnp.where(alone[None], jnp.abs(steps[None] / planned - 1), jnp.inf)
        fits = (missed < _CUT) & (missed == missed.min(axis=1, keepdims=True))

        def file(old: jax.Array, new: jax.Array, fits: jax.Array) -> jax.Array:
            return jnp.where(
                fits.any(axis=1), jnp.where(fits, new[None], -jnp.inf).max(axis=1), old
            )

        constraints = self.constraints
        if constraints is not None and told.constraints is not None:
            constraints = file(
                constraints, told.constraints[:, None], fits[:, :, :, None]
            )
        at_start = (moved == 0).all(axis=1)
        slots = self.centres[None] + jnp.cumsum(at_start, axis=0) - 1
        here = at_start[None] & (slots[None] == jnp.arange(2)[:, None, None])
        rows = self.centre.constraints
        if rows is not None and told.constraints is not None:
            rows = file(rows, told.constraints, here[:, :, None])
        return replace(
            self,
            centre=Archive(
                self.centre.points, file(self.centre.values, told.values, here), rows
            ),
            best=self.best.best(told),
            offsets=file(self.offsets, steps, fits),
            values=file(self.values, told.values[:, None], fits),
            constraints=constraints,
            centres=self.centres + at_start.sum(axis=0, dtype=jnp.int32),
            told=self.told + len(told.values),
        )

    def _parabolas(self) -> tuple[sizing.Parabola, jax.Array]:
        changes = self.values - self.centre.values.min(axis=0)
        found = sizing.Parabola.through(self.offsets, changes)
        return found, jnp.isfinite(found.slope + found.bend)

    def _noise(self) -> jax.Array:
        apart = jnp.abs(self.centre.values[0] - self.centre.values[1])
        return jnp.maximum(self.noise, jnp.where(jnp.isfinite(apart), apart, 0))

    def _blur(self) -> tuple[jax.Array, jax.Array]:
        """The least change of f that means anything, and whether noise is what sets it."""
        first, second = self.centre.values
        kind = jnp.finfo(first.dtype)
        rounding = (
            _ROUNDING * kind.eps * jnp.abs(jnp.minimum(first, second)) + kind.tiny
        )
        noise = _NOISE * self._noise()
        noisy = noise > rounding
        return jnp.where(noisy, noise, rounding), noisy

    def _next_round(self, layout: _Layout, domain: Domain, step: jax.Array) -> Self:
        axes, (found, known) = layout.axes, self._parabolas()
        unit = jnp.exp(axes.mean(jnp.log(layout.unit / layout.first))) / self.step
        verdict = sizing.judge(found, known, *self._blur(), unit, self.tries)
        failed = self.values == jnp.inf
        if self.constraints is not None and self.centre.constraints is not None:
            at_start = self.centre.constraints[0]
            verdict = sizing.restrained(verdict, self.constraints - at_start, at_start)
        # If one side fails while the other hardly changes any more, x0 is on an edge.
        change = jnp.abs(self.values.min(axis=0) - self.centre.values.min(axis=0))
        slight = change < _SLIGHT * verdict.fall + _ROUNDING * self._blur()[0]
        lopsided = (
            (failed[0] != failed[1])
            & (self.side == 0)
            & (slight | (self.tries >= _MOST_TRIES - 2))
        )
        side = jnp.where(lopsided, jnp.where(failed[0], -1, 1), self.side)
        too_long = verdict.too_long | (failed.any(axis=0) & ~lopsided)

        short = jnp.where(verdict.too_short, self.step, self.longest_short)
        long = jnp.where(
            too_long, self.step, jnp.where(lopsided, jnp.inf, self.shortest_long)
        )
        wanted = self.step * jnp.where(lopsided, sizing.LEAP, verdict.factor)
        between = (wanted > short) & (wanted < long)
        wanted = jnp.where(between, wanted, jnp.sqrt(short) * jnp.sqrt(long))
        wanted = jnp.clip(wanted, *self._limits(layout, domain))

        most = jnp.where(
            verdict.too_short & (long == jnp.inf), _MOST_IN_VAIN, _MOST_TRIES
        )
        due = (verdict.too_short | too_long | lopsided) & (self.tries < most)
        due &= (long > _CLOSE_ENOUGH * short) & (
            jnp.abs(jnp.log(wanted / self.step)) > 0.5
        )
        # Without a value at x0 there is nothing to compare with.
        due &= (self.offsets != 0).all(axis=0) & jnp.isfinite(
            self.centre.values.min(axis=0)
        )
        # Two values may be close by chance, so any noise is measured once more.
        retests = self._blur()[1] & (self.noise == 0)
        step_sizes = jnp.where(due, wanted, self.step)
        # A try that proved far too long may have landed low, but on a plateau.
        reach = (
            _STRAY
            * layout.first
            * axes.spread(jnp.where(long < jnp.inf, step_sizes, jnp.inf))
        )
        strayed = (jnp.abs(self.best.points[0] - self.x0) > reach).any(axis=0)
        start = replace(self.centre.rows(slice(1)), points=self.x0[None])
        return replace(
            self,
            best=select(strayed & (start.values[0] < jnp.inf), start, self.best),
            step=step_sizes,
            longest_short=short,
            shortest_long=long,
            tries=jnp.where(lopsided, 1, self.tries) + due,
            side=side,
            offsets=jnp.where(due, 0, self.offsets),
            due=due,
            noise=self._noise(),
            centres=jnp.where(retests, 0, self.centres),
            retests=retests,
            told=jnp.zeros_like(self.told),
            since=jnp.zeros_like(self.since) + step,
        )

    def _limits(self, layout: _Layout, domain: Domain) -> tuple[jax.Array, jax.Array]:
        """Steps stay well above the rounding of x0, and within the bounds."""
        kind = jnp.finfo(self.x0.dtype)
        finest = _ROUNDING * max(domain.resolution, float(kind.eps)) * jnp.abs(self.x0)
        finest = jnp.maximum(finest, kind.tiny / kind.eps) / layout.first
        widest = jnp.minimum(layout.room / layout.first, kind.max**0.5)
        finest /= jnp.abs(layout.axes.direction(self.x0))
        return layout.axes.mean(finest), layout.axes.mean(widest)


def _typical(x: jax.Array) -> jax.Array:
    """The root mean square, without overflow."""
    largest = jnp.maximum(jnp.abs(x).max(axis=0), jnp.finfo(x.dtype).tiny)
    return largest * jnp.sqrt(jnp.mean((x / largest) ** 2, axis=0))
