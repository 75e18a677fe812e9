"""The trust region as a phase: its first design, and asks that run ahead of tells.

Its estimate is its best point: the barycenter as nu grows without limit.
"""

from typing import Self

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Array,
    Flag,
    Frame,
    Indices,
    Integer,
    Points,
    Vector,
)
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import (
    End,
    Finding,
    Goal,
    Handover,
    Phase,
    has_diverged,
)
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.domain import Domain

from .. import matching
from .region import Region, RunSettings, inside

_APART = 0.4  # Two proposals within so many radii would say the same.
# A run that lasts 600 + 100 d evaluations is crawling, as along a crease or a bent valley.
_LONGEST, _LONGEST_PER_DIMENSION = 600, 100
_COMPANIONS = 0.5  # The other points of an ask lie so many radii from the proposal.
# Points kept for each term of a quadratic, their fewest, and their most unless 3 d is more.
_POINTS_PER_TERM, _FEWEST_POINTS, _MOST_POINTS = 1.3, 20, 130
# A run that ends rough has shrunk its region by far more than f's features call for.
_WIDENING = 30


@pytree
class PendingProposal:
    """The last proposal that was handed out, so that it is not proposed again meanwhile."""

    point: Vector = saved("awaited")
    patience: Integer = saved("patience")  # 0 once it has returned

    @classmethod
    def none(cls, x: Vector) -> Self:
        return cls(x, xp.zeros_like(x[0], np.int32))

    def after(self, asked: Flag, proposal: Vector, evaluated: Archive) -> Self:
        """After the points were `evaluated`. `asked` says whether `proposal` was handed out."""
        point = xp.where(asked, proposal, self.point)
        back = matching.pairs(evaluated.points, point[None], 0).any(axis=(0, 1))
        patience = xp.where(asked, matching.PATIENCE, self.patience) - len(
            evaluated.values
        )
        return type(self)(point, xp.where(back, 0, xp.maximum(patience, 0)))

    def covers(self, proposal: Vector, frame: Frame, units: Vector) -> Flag:
        """Whether the awaited point is so near to `proposal` that it will say the same."""

        def is_near(_: Array) -> Array:
            move = (proposal - self.point) / units
            return xp.norm(lanes.each(xp.solve, frame.swapaxes(0, 1), move)) < _APART

        return lanes.if_any(self.patience > 0, is_near, self.patience < 0)


def capacity(d: int) -> int:
    """How many points a quadratic in d dimensions is fitted to."""
    wanted = _POINTS_PER_TERM * (d + 1) * (d + 2) / 2 + 2
    return max(int(min(wanted, max(_MOST_POINTS, 3 * d))), _FEWEST_POINTS)


@pytree
class TrustState:
    """The region, and the latest points, to which its models are fitted."""

    handover: Handover = saved("start")
    goal: Goal = saved("start")
    region: Region
    awaited: PendingProposal
    archive: Archive = saved("archive")
    proposes: Flag = saved("proposes")  # whether the next ask has the proposal
    unseen: Integer = saved("unseen")  # the points of the first design yet to come
    since: Integer = saved("since")  # the clock's step at the last proposal
    length: Integer = saved("length")  # evaluations so far


@pytree
class Trust(Phase[TrustState]):
    """The phase. It learns from any points, as they come."""

    domain: Domain
    ask_size: int = static()

    needs_own_points = False

    @property
    def size(self) -> int:
        return self.ask_size

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> TrustState:
        x, rows = handover.x, self.domain.counts.rows
        zero = xp.zeros_like(x[0], np.int32)
        return TrustState(
            handover=handover,
            goal=goal,
            region=Region.at(x, rows),
            awaited=PendingProposal.none(x),
            archive=Archive.empty(max(capacity(len(x)), 2 * self.size), x, rows),
            proposes=zero != 0,
            unseen=zero + 2 * len(x) + 1,
            since=zero + clock.step,
            length=zero,
        )

    def warm_start(self, state: TrustState, evaluated: Archive) -> TrustState:
        """The state with the `evaluated` points in place of its first design."""
        region = replace(state.region, centre=evaluated.best())
        archive = state.archive.push(evaluated)
        return replace(state, region=region, archive=archive, unseen=0 * state.unseen)

    def draw(self, state: TrustState, clock: Clock, rows: Indices) -> Draws:
        """The first design or the proposal; and in further rows, random points near it."""
        region, d = state.region, len(state.region.frame)
        places = ((clock.step - state.since)[None] * self.size + rows[:, None])[:, None]
        # The first design is the centre, and then a step each way along each axis.
        axis = np.arange(d)[:, None] == (places - 1) // 2
        signs = 1 - 2 * ((places - 1) % 2)
        design = xp.where(axis, signs, 0).astype(region.frame.dtype)
        planned = places < xp.where(state.unseen > 0, 2 * d + 1, state.proposes)

        def with_companions(design: Points) -> Points:
            random = sampling.normal(clock.stream, clock.step, rows, d)
            return xp.where(
                planned, design, _COMPANIONS / d**0.5 * random.astype(design.dtype)
            )

        steps = lanes.if_any(~planned.all(axis=(0, 1)), with_companions, design)
        moves = lanes.matmul(steps, region.frame) * state.handover.widths[None]
        return Draws(inside(region.proposal[None], moves, self.domain.box))

    def learn(self, state: TrustState, clock: Clock, cloud: Cloud) -> TrustState:
        """Adds the points to the archive. After the first design, refits and proposes anew."""
        evaluated = Archive.of(cloud.points(), cloud.outcome)
        region, start = state.region, state.handover
        archive = state.archive.push(evaluated)
        designing = state.unseen > len(evaluated.values)
        # Until there is a model, there are no prices to weigh violations by.
        modelled = region.gain < np.inf
        centre = lanes.if_any(
            ~modelled, lambda old: old.best_with(evaluated), region.centre
        )
        region = replace(region, centre=centre)

        def advance(region: Region) -> Region:
            box, equalities = self.domain.box, self.domain.counts.equalities
            settings = RunSettings(
                start.widths, box, state.goal.value, start.precision, equalities
            )
            return lanes.each(Region.advance, region, evaluated, archive, settings)

        asked = (state.unseen == 0) & (clock.step > state.since) & state.proposes
        awaited = state.awaited.after(asked, region.proposal, evaluated)
        region = lanes.if_any(~designing, advance, region)
        values = evaluated.values
        differs = (values < np.inf) & (values != region.centre.values)
        return TrustState(
            handover=replace(start, varied=start.varied | differs.any(axis=0)),
            goal=state.goal,
            region=region,
            awaited=awaited,
            archive=archive,
            proposes=~awaited.covers(region.proposal, region.frame, start.widths),
            unseen=xp.maximum(state.unseen - len(values), 0),
            since=xp.where(designing, state.since, clock.step),
            length=state.length + len(values),
        )

    def finding(self, state: TrustState) -> Finding:
        """The region's centre, with widths that follow its radii."""
        region, start = state.region, state.handover
        crawls = state.length > _LONGEST + _LONGEST_PER_DIMENSION * len(start.x)
        end = xp.where(crawls, End.STUCK.value, region.end)
        x, value = region.centre.points[0], region.centre.values[0]
        end = xp.where(state.goal.has_returned(x, value), End.RETURNED.value, end)
        end = xp.where(has_diverged(x, start), End.DIVERGED.value, end)
        radii = xp.safe_norm(region.frame, axis=0)
        widths = start.widths * xp.fmin(_WIDENING * radii, xp.fmax(radii, 1))
        handover = replace(start.at_point(region.centre), widths=widths)
        return Finding(end.astype(np.int32), handover)
