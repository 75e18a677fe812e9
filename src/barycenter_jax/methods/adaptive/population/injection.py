"""Injection: learning from points that the population did not draw."""

import jax

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Flag, Points
from barycenter_jax.formula.summary import failures_last
from barycenter_jax.methods.cloud import Draws, Stored

from .. import matching
from .run import DrawParts, Metric, Run, longest

_FAR = 3  # A point is far if its draw would be so many times as long as a long one.


def recall(run: Run, metric: Metric, points: Points) -> DrawParts:
    """The draws that would have given these points."""
    centre, box, cut = run.centre, metric.domain.box, None
    points = metric.coordinates.numbers(points)
    deviations = run.step.sigma * metric.units
    offsets = points - centre.estimate[None]
    if centre.offset is not None:
        cut = xp.zeros_like(points)
        if box is not None:
            # What a bound cut off is lost, so take the curiosity's mean in its place.
            above, below = points >= box.upper[None], points <= box.lower[None]
            on_face = xp.where(centre.offset > 0, above, below)
            cut = xp.where(on_face, centre.offset[None], 0)
        offsets = offsets + (cut - centre.offset[None])
    if metric.whole is not None:
        deviations = deviations + run.integer_curiosity(metric) / run.shape.deviations()
    steps = offsets / deviations[None]
    steps = xp.where(xp.isfinite(steps), steps, 0)
    return DrawParts(run.shape.whiten(steps), steps, cut)


def adopt(
    run: Run, metric: Metric, cloud: Stored, offered: Draws | None
) -> tuple[Run, Stored, Flag]:
    """The run and the cloud to learn from, and whether any point was kept.

    A far point would drag the mean to where nothing was tested. It gets no weight,
    unless it is the best of the run, and then it gets it all.
    """
    points = cloud.draws.points
    values = failures_last(run.values(cloud.outcome, metric))
    notes = recall(run, metric, points)
    # Where nothing is cut off, a point gives its draw away.
    if offered is not None and notes.cut is not None:
        rows = matching.rows_among(points, offered.points, metric.domain.resolution)
        recorded = jax.tree.map(lambda x: lanes.pick(x, rows), offered.notes)
        notes = select((rows >= 0)[:, None], recorded, notes)

    length = xp.sqrt(xp.sum(notes.normals**2, axis=1))
    limit = longest(len(metric.units))
    near, least = length < _FAR * limit, values.min(axis=0)
    leads = ~near & (values == least) & (least < run.stagnation.best)
    kept = xp.where(leads.any(axis=0), leads, near)
    shrink = xp.where(kept, xp.minimum(limit / length, 1), 0)[:, None]
    normals, steps = (xp.where(shrink > 0, shrink * x, 0) for x in notes[:2])
    mass = xp.where(leads.any(axis=0), 1, run.centre.mass)
    return (
        replace(run, centre=replace(run.centre, mass=mass)),
        Stored(
            Draws(points, DrawParts(normals, steps, notes.cut)),
            cloud.outcome.where(kept),
        ),
        kept.any(axis=0),
    )
