"""Making a population out of points whose draws are not known."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import select
from barycenter_jax.formula.summary import failures_last
from barycenter_jax.methods.adaptive.population.run import Gauge, Notes, Run, longest
from barycenter_jax.methods.cloud import Draws, Stored

_FAR = 3  # times the length of a long draw
_ROUNDINGS = 4  # by which a point may have changed on its way through the user's hands


def recall(run: Run, gauge: Gauge, points: jax.Array) -> Notes:
    """The draws that would have given these points."""
    centre, box, cut = run.centre, gauge.domain.box, None
    points, deviations = gauge.coordinates.numbers(points), run.step.sigma * gauge.units
    offsets = points - centre.estimate[None]
    if centre.overhang is not None:
        cut = jnp.zeros_like(points)
        if box is not None:
            # What a bound cut off is lost, so take the curiosity's mean in its place.
            above, below = points >= box.upper[None], points <= box.lower[None]
            on_face = jnp.where(centre.overhang > 0, above, below)
            cut = jnp.where(on_face, centre.overhang[None], 0)
        offsets += cut - centre.overhang[None]
    if gauge.whole is not None:
        deviations += run.integer_curiosity(gauge) / run.shape.deviations()
    steps = offsets / deviations[None]
    steps = jnp.where(jnp.isfinite(steps), steps, 0)
    return Notes(run.shape.whiten(steps), steps, cut)


def recognize(points: jax.Array, offered: Draws) -> tuple[jax.Array, Notes]:
    """Which points are among those offered, in any order, and the notes of their matches.

    Clipping and rounding make equal points out of different draws. Those are dealt out
    in their order.
    """
    scatter = jnp.ptp(offered.points, axis=0, keepdims=True)
    slack = _ROUNDINGS * jnp.finfo(points.dtype).eps * (jnp.abs(points) + scatter)

    def equal_to(others: jax.Array) -> jax.Array:
        return jnp.all(
            jnp.abs(points[:, None] - others[None]) <= slack[:, None], axis=2
        )

    earlier = jnp.tri(len(points), k=-1, dtype=bool)[..., None]
    repeats = jnp.sum(equal_to(points) & earlier, axis=1, keepdims=True)
    matches = equal_to(offered.points)
    chosen = matches & (jnp.cumsum(matches, axis=1) == repeats + 1)
    rows = jnp.argmax(chosen, axis=1)[:, None]
    notes = jax.tree.map(lambda x: jnp.take_along_axis(x, rows, axis=0), offered.notes)
    return chosen.any(axis=1), notes


def adopt(
    run: Run, gauge: Gauge, cloud: Stored, offered: Draws | None
) -> tuple[Run, Stored, jax.Array]:
    """The run and the cloud to learn from, and whether any point was kept.

    A far point would drag the mean to where nothing was tested. It gets no weight,
    unless it is the best of the run, and then it gets it all.
    """
    points, values = cloud.draws.points, failures_last(run.values(cloud.outcome, gauge))
    notes = recall(run, gauge, points)
    # Where nothing is cut off, a point gives its draw away.
    if offered is not None and notes.cut is not None:
        known, recorded = recognize(points, offered)
        notes = select(known[:, None], recorded, notes)

    length, limit = (
        jnp.sqrt(jnp.sum(notes.normals**2, axis=1)),
        longest(len(gauge.units)),
    )
    near, least = length < _FAR * limit, values.min(axis=0)
    leads = ~near & (values == least) & (least < run.watch.best)
    kept = jnp.where(leads.any(axis=0), leads, near)
    shrink = jnp.where(kept, jnp.minimum(limit / length, 1), 0)[:, None]
    normals, steps = (jnp.where(shrink > 0, shrink * x, 0) for x in notes[:2])
    mass = jnp.where(leads.any(axis=0), 1, run.centre.mass)
    return (
        replace(run, centre=replace(run.centre, mass=mass)),
        Stored(
            Draws(points, Notes(normals, steps, notes.cut)), cloud.outcome.where(kept)
        ),
        kept.any(axis=0),
    )
