"""The constant-size summary of weighted points, and the merge of two summaries.

Everything here also works with lanes: numbers and points may share trailing axes.
"""

import operator
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import labels, xp
from barycenter_jax.base.lanes import materialize, select
from barycenter_jax.base.pytrees import PyTree, pytree, replace, saved, static
from barycenter_jax.base.types import Array


@pytree
class Interference:
    """What a complex nu adds. Nothing here is divided by a sum that can cancel."""

    phase: Array = saved("phase")  # sum(w) / sum(|w|)
    moment: PyTree = saved("moment")  # sum(w (x - mean)) / sum(|w|)
    origin: PyTree = saved("origin")


class Rounding(NamedTuple):
    """What rounding has dropped from the mass and the mean (Kahan summation)."""

    mass: Array
    mean: PyTree


@pytree
class Summary:
    """Any number of weighted points, in constant size. Read `estimate` and `coherence`.

    The points' total weight is mass * exp(-nu * least - discount), which is kept in
    these parts because the product underflows.

    >>> import barycenter_jax as bj
    >>> summary = bj.summarize([1.0, 3.0], [5.0, 5.0], nu=2.0)
    >>> float(summary.estimate), float(summary.coherence)
    (2.0, 1.0)
    """

    nu: Array = saved("nu")
    least: Array = saved("least", level=True)
    discount: Array = saved("discount")
    mass: Array = saved("mass")
    mean: PyTree = saved("mean")
    interference: Interference | None = None
    rounding: Rounding | None = None
    dtypes: tuple[Any, ...] = static(default=())

    @property
    def estimate(self) -> PyTree:
        """The barycenter of all points so far; NaN if none has a usable value."""
        if self.mass.ndim:  # summaries that vmap has stacked
            return labels.to_pandas(jax.vmap(lambda summary: summary.estimate)(self))
        leaves, structure = jax.tree.flatten(position(self))
        dtypes = self.dtypes or [leaf.dtype for leaf in leaves]
        pairs = zip(leaves, dtypes, strict=True)
        filled = [
            jnp.where(self.mass > 0, x, np.nan).astype(dtype) for x, dtype in pairs
        ]
        return labels.to_pandas(jax.tree.unflatten(structure, filled))

    @property
    def coherence(self) -> Array:
        """`|sum w| / sum |w|`: 1 for a real nu, and near 0 where weights cancel."""
        phase = 1.0 if self.interference is None else abs(self.interference.phase)
        return xp.where(self.mass > 0, phase, np.nan).astype(self.mass.dtype)


def position(summary: Summary) -> PyTree:
    """The mean for a real nu, and origin + |eta - origin| for a complex one."""
    if summary.interference is None:
        return summary.mean
    phase = summary.interference.phase

    def modulus(mean: Array, moment: Array, origin: Array) -> Array:
        eta = mean + moment / phase
        finite = xp.isfinite(origin)
        height = xp.where(finite, eta.real - origin, 1)
        length = xp.hypot(height, eta.imag)
        # length - height, without the cancellation that a distant origin causes.
        above = eta.imag**2 / xp.where(height > 0, length + height, 1)
        lift = xp.where(height > 0, above, length - height)
        return eta.real + xp.where(finite, lift, 0)

    waves = summary.interference
    return jax.tree.map(modulus, summary.mean, waves.moment, waves.origin)


def as_nu(nu: Any, dtype: Any) -> Array:
    """nu, real or complex, at the precision of `dtype`."""
    complex_dtype = jnp.promote_types(dtype, np.complex64)
    return xp.asarray(nu, complex_dtype if np.iscomplexobj(nu) else dtype)


def failures_last(values: Array) -> Array:
    """The values with inf for NaN, so that a failure ranks last."""
    return xp.where(xp.isnan(values), np.inf, values)


def gap(values: Array, least: Array) -> Array:
    """values - least, where equal infinities are 0 apart."""
    return xp.where(xp.isinf(values) & (values == least), 0, values - least)


def _scaled(rate: Array, distance: Array, limit: Any) -> Array:
    """rate * distance, or `limit` for an infinite distance, with a finite gradient."""
    finite = xp.isfinite(distance)
    return xp.where(finite, rate * xp.where(finite, distance, 0), limit)


def _turn(nu: Array, distance: Array) -> Array:
    """exp(-i Im(nu) distance). Where that overflows, the weight it turns is 0."""
    angle = _scaled(nu.imag, distance, 0)
    return xp.exp(-1j * xp.where(xp.isfinite(angle), angle, 0))


class Weighing(NamedTuple):
    """Weights relative to the heaviest point, whose value and discount are kept."""

    least: Array
    discount: Array
    moduli: Array
    turns: Array | None


def weigh(values: Array, nu: Array, ages: Array | None = None) -> Weighing:
    """exp(-nu f - age) along axis 0, with weight 0 for NaN and +inf."""
    values = failures_last(values)
    least = values[0] if len(values) == 1 else values.min(axis=0, initial=np.inf)
    distance = gap(values, least)
    exponent = _scaled(nu.real, distance, np.inf)
    discount = xp.zeros_like(least)
    if ages is not None and len(values):
        discount = (exponent + ages).min(axis=0)
        exponent = exponent + ages - discount
    moduli = xp.where(values < np.inf, 1 if len(values) == 1 else xp.exp(-exponent), 0)
    turns = _turn(nu, distance) if np.iscomplexobj(nu) else None
    return Weighing(least, discount, moduli.astype(least.dtype), turns)


def _per_point(weights: Array, points: Array) -> Array:
    return weights[:, *(None,) * (points.ndim - weights.ndim)]


def weighted_sum(weights: Array, points: Array) -> Array:
    """sum(w x) along axis 0. A point of weight 0 is left out, even a NaN one."""
    weights = _per_point(weights, points)
    return xp.sum(weights * xp.where(weights == 0, 0, points), axis=0)


def summarize_points(
    points: PyTree, weighing: Weighing, nu: Array, origin: PyTree
) -> Summary:
    """The batch formula."""
    mass = weighing.moduli.sum(axis=0)
    shares = weighing.moduli
    if len(shares) > 1:
        shares = shares / xp.where(mass > 0, mass, 1)

    def average(leaf: Array) -> Array:
        rough = weighted_sum(shares, leaf)
        # Rounded shares miss 1, which would pull far-off points towards the origin.
        return rough if len(leaf) == 1 else rough + weighted_sum(shares, leaf - rough)

    mean = jax.tree.map(average, points)
    interference = None
    if weighing.turns is not None:
        waves = shares * weighing.turns
        moment = jax.tree.map(lambda x, m: weighted_sum(waves, x - m), points, mean)
        interference = Interference(waves.sum(axis=0), moment, origin)
    return Summary(nu, weighing.least, weighing.discount, mass, mean, interference)


def forget(summary: Summary, forgetting: Any) -> Summary:
    """Multiplies the weight of everything in the summary by `forgetting`."""
    discount = summary.discount - xp.log(forgetting)
    return replace(summary, discount=discount.astype(summary.mass.dtype))


def _add_exactly(base: Array, step: Array) -> tuple[Array, Array]:
    """The sum, and what rounding has dropped from it."""
    total = base + step
    return total, step - (total - base)


def merge_pair(a: Summary, b: Summary) -> Summary:
    """The recursive formula: xhat += F (x - xhat), where F = w / (m + w)."""
    distance = gap(b.least, a.least)
    exponent = _scaled(a.nu.real, distance, distance) + (b.discount - a.discount)
    exponent = materialize(exponent)
    ratio = xp.exp(-xp.abs(exponent))
    b_leads = exponent < 0
    scale_a, scale_b = xp.where(b_leads, ratio, 1), xp.where(b_leads, 1, ratio)
    least, discount = select(b_leads, (b.least, b.discount), (a.least, a.discount))
    mass_a, mass_b = a.mass * scale_a, b.mass * scale_b
    mass = mass_a + mass_b
    share = mass_b / xp.where(mass > 0, mass, 1)

    # Stepping from the heavier side gives that side exactly when it has all the weight.
    from_b = share > 0.5
    reach = xp.where(from_b, share - 1, share)
    base = select(from_b, b.mean, a.mean)
    step = jax.tree.map(lambda x, y: reach * (y - x), a.mean, b.mean)

    rounding = None
    if a.rounding is not None and b.rounding is not None:
        lost = a.rounding.mass * scale_a + b.rounding.mass * scale_b
        heavy, light = select(from_b, (mass_b, mass_a), (mass_a, mass_b))
        mass, lost = _add_exactly(heavy, light + lost)
        step = jax.tree.map(
            lambda s, x, y: s + x + share * (y - x),
            step,
            a.rounding.mean,
            b.rounding.mean,
        )
        dropped = jax.tree.map(lambda x, s: _add_exactly(x, s)[1], base, step)
        rounding = Rounding(lost, dropped)
    mean = jax.tree.map(operator.add, base, step)

    interference = None
    if a.interference is not None:
        parts = _shifted(a, 1 - share, least, mean), _shifted(b, share, least, mean)
        phase, moment = jax.tree.map(operator.add, *parts)
        interference = Interference(phase, moment, a.interference.origin)
    return Summary(a.nu, least, discount, mass, mean, interference, rounding, a.dtypes)


def _shifted(
    part: Summary, share: Array, least: Array, mean: PyTree
) -> tuple[Array, PyTree]:
    """One part's phase and moment, relative to the merged least value and mean."""
    assert part.interference is not None
    phase, moments = part.interference.phase, part.interference.moment
    wave = share * _turn(part.nu, gap(part.least, least))
    moment = jax.tree.map(
        lambda m, own, merged: wave * (m + phase * (own - merged)),
        moments,
        part.mean,
        mean,
    )
    return wave * phase, moment


def merge_across(summary: Summary, axis_name: Hashable) -> Summary:
    """Merges the summaries along a named axis of `shard_map` or `vmap`.

    Only summaries travel, and every participant gets the merged one.

    >>> import barycenter_jax as bj
    >>> merged = lambda x: merge_across(bj.summarize(x, 0 * x, 1.0), "parts").estimate
    >>> jax.vmap(merged, axis_name="parts")(jnp.array([[0.0, 2.0], [4.0, 6.0]])).tolist()
    [3.0, 3.0]

    Args:
      summary: This participant's own.
      axis_name: The name of an axis, or a tuple of names.

    Returns:
      The `Summary` of all of their points.
    """
    least = jax.lax.pmin(jax.lax.stop_gradient(summary.least), axis_name)
    exponent = _scaled(summary.nu.real, gap(summary.least, least), np.inf)
    exponent = exponent + summary.discount
    discount = jax.lax.pmin(jax.lax.stop_gradient(exponent), axis_name)
    own_mass = summary.mass * xp.exp(discount - exponent)
    mass = jax.lax.psum(own_mass, axis_name)
    share = own_mass / xp.where(mass > 0, mass, 1)

    def average(leaf: Array) -> Array:
        rough = jax.lax.psum(share * leaf, axis_name)
        return rough + jax.lax.psum(share * (leaf - rough), axis_name)

    mean = jax.tree.map(average, summary.mean)
    interference = summary.interference
    if interference is not None:
        phase, moment = jax.lax.psum(_shifted(summary, share, least, mean), axis_name)
        interference = Interference(phase, moment, interference.origin)
    rounding = summary.rounding and Rounding(*jax.tree.map(xp.zeros_like, (mass, mean)))
    return Summary(
        summary.nu, least, discount, mass, mean, interference, rounding, summary.dtypes
    )
