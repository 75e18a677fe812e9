"""The formula as users call it: arguments are checked and converted here."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from barycenter_jax.base import checks, labels, precision, xp
from barycenter_jax.base.leaves import broadcast_prefix, is_number_list
from barycenter_jax.base.pytrees import PyTree, replace
from barycenter_jax.formula import summary as core
from barycenter_jax.formula.summary import Rounding, Summary
from barycenter_jax.formula.temperature import solve_nu


def barycenter(
    points: PyTree,
    values: ArrayLike | Sequence[float],
    nu: ArrayLike,
    *,
    forgetting: ArrayLike = 1.0,
    origin: PyTree = 0.0,
) -> PyTree:
    """The mean of `points` with weights exp(-nu * values).

    >>> print(barycenter([[0.0, 0.0], [2.0, 4.0]], [7.0, 7.0], nu=3.0))
    [1. 2.]

    Args:
      points: An array, or a pytree of arrays, with n on the leading axis.
      values: Shape (n,). NaN and +inf get no weight; -inf gets all of it.
      nu: Real and positive, or complex with a positive real part.
      forgetting: Each point weighs this factor less than the one after it.
      origin: For a complex nu the result is `origin + |eta - origin|`, so this must lie
        below every coordinate. A number or a pytree like one point; -inf gives Re(eta).

    Returns:
      One point. It is NaN if no value is usable or, under `jit`, in a coordinate that
      falls below `origin`.
    """
    return summarize(points, values, nu, forgetting=forgetting, origin=origin).estimate


@xp.lenient()
def weights(
    values: ArrayLike | Sequence[float], nu: ArrayLike, *, forgetting: ArrayLike = 1.0
) -> jax.Array:
    """The weights w_i = exp(-nu f_i) / sum_j exp(-nu f_j).

    >>> weights([0.0, np.log(3), np.nan], nu=1.0).round(2).tolist()
    [0.75, 0.25, 0.0]

    Args:
      values: Shape (n,). NaN and +inf get no weight; -inf gets all of it.
      nu: Real and positive, or complex with a positive real part.
      forgetting: Each value weighs this factor less than the one after it.

    Returns:
      Shape (n,); NaN if no value is usable.
    """
    _, weighing = _weigh(_as_values(values)[0], nu, forgetting)
    raw = weighing.moduli * (1 if weighing.turns is None else weighing.turns)
    return labels.join(raw / raw.sum(), labels.split(values)[1])


@xp.lenient()
def summarize(
    points: PyTree,
    values: ArrayLike | Sequence[float],
    nu: ArrayLike,
    *,
    forgetting: ArrayLike = 1.0,
    origin: PyTree = 0.0,
) -> Summary:
    """The points in constant size, ready to `merge`. Arguments are `barycenter`'s.

    >>> float(summarize([0.0, 4.0], [0.0, np.log(3)], nu=1.0).estimate.round(3))
    1.0

    Returns:
      A `Summary`, which holds the mass sum(w) and the mean sum(w x) / sum(w).
    """
    values, offset = _as_values(
        labels.by_rows("values", values, labels.first_rows(points))
    )
    points = _as_points(points, len(values))
    leaves = jax.tree.leaves(points)
    dtypes = tuple(leaf.dtype for leaf in leaves)
    dtype = jnp.result_type(values, *leaves)
    points = jax.tree.map(lambda leaf: leaf.astype(dtype), points)
    nu, weighing = _weigh(values.astype(dtype), nu, forgetting)
    if weighing.turns is not None:
        origin = _as_origin(origin, points)
        points = jax.tree.map(
            lambda x, o: _above(x, o, jnp.asarray(weighing.moduli > 0)), points, origin
        )
    summary = core.summarize_points(points, weighing, nu, origin)
    if offset is not None:
        summary = _raised(summary, precision.as_terms(offset, dtype))
    rounding = Rounding(*jax.tree.map(jnp.zeros_like, (summary.mass, summary.mean)))
    return replace(summary, rounding=rounding, dtypes=dtypes)


def merge(summary: Summary, other: Summary, *, forgetting: ArrayLike = 1.0) -> Summary:
    """The summary of both sets of points. It is associative and commutative.

    >>> first, second = summarize([0.0], [1.0], 2.0), summarize([3.0], [1.0], 2.0)
    >>> float(merge(first, second).estimate)
    1.5

    Args:
      summary: From `summarize` or `merge`.
      other: Another, with the same nu and origin.
      forgetting: The mass of `summary` is first multiplied by this factor.

    Returns:
      A `Summary` of mass m + m', whose mean is (m x + m' x') / (m + m').
    """
    checks.check_number("forgetting", forgetting, checks.FORGETTING)
    for name, part in ("summary", summary), ("other", other):
        if not isinstance(part, Summary):
            raise TypeError(f"{name} must come from summarize or merge, got {part!r}.")
    settings = [
        (s.nu, s.interference and s.interference.origin) for s in (summary, other)
    ]
    if not checks.is_traced(settings):
        pairs = zip(*map(jax.tree.leaves, settings), strict=False)
        if not all(np.array_equal(a, b) for a, b in pairs):
            raise ValueError(
                "summary and other must have the same nu and origin, got "
                f"{settings[0]} and {settings[1]}."
            )
    shapes = [jax.tree.map(jnp.shape, s.mean) for s in (summary, other)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(
            f"summary and other must hold points of one shape, got {shapes[0]} "
            f"and {shapes[1]}."
        )
    return _forget_and_merge(summary, other, forgetting)


@jax.jit
@xp.lenient()
def _forget_and_merge(summary: Summary, other: Summary, forgetting: Any) -> Summary:
    if summary.mass.ndim:  # summaries that vmap has stacked
        return jax.vmap(_forget_and_merge, (0, 0, None))(summary, other, forgetting)
    return core.merge_pair(core.forget(summary, forgetting), other)


def choose_nu(
    values: ArrayLike | Sequence[float], effective_size: ArrayLike
) -> jax.Array:
    """The nu whose weights p have 1 / sum(p^2) = `effective_size`.

    It scales inversely with the values, so the weights do not depend on their units.
    A size that ties or failed values put out of reach gives the nearest one in reach,
    and equal values give 1. No gradient flows through the result.

    >>> nu = choose_nu([1.0, 5.0, 2.0, 40.0], 2.0)
    >>> round(float(1 / (weights([1.0, 5.0, 2.0, 40.0], nu) ** 2).sum()), 3)
    2.0

    Args:
      values: Shape (n,).
      effective_size: From 1 to n: about how many points should count.

    Returns:
      nu, as an array of shape ().
    """
    checks.check_number("effective_size", effective_size, checks.AT_LEAST_ONE)
    values = _as_values(values)[0]
    is_concrete = not checks.is_traced(effective_size)
    if is_concrete and np.asarray(effective_size) > len(values):
        raise ValueError(
            f"effective_size must be at most the number of values, {len(values)}, "
            f"got {effective_size}."
        )
    return jax.jit(solve_nu, static_argnums=2)(values, effective_size, 60)


def _raised(summary: Summary, offset: np.ndarray) -> Summary:
    """Adds the sum of `offset` to the values. The weights take what `least` cannot hold."""
    rest, waves = summary.nu * offset[1:].sum(), summary.interference
    if waves is not None:
        turn = jnp.exp(-1j * rest.imag)
        moment = jax.tree.map(lambda x: x * turn, waves.moment)
        waves = replace(waves, phase=waves.phase * turn, moment=moment)
    return replace(
        summary,
        least=summary.least + offset[0],
        discount=summary.discount + rest.real,
        interference=waves,
    )


def _as_values(values: Any) -> tuple[jax.Array, Any]:
    """The values, and what was taken off wide host values before JAX could round them."""
    values, offset = precision.subtract_least(labels.unlabelled(values))
    values = jnp.asarray(precision.saturated(values, jnp.result_type(float)))
    if values.ndim != 1:
        raise ValueError(f"values must have shape (n,), got {values.shape}.")
    if jnp.iscomplexobj(values):
        raise TypeError(f"values must be real, got {values.dtype}.")
    return values.astype(jnp.promote_types(values.dtype, jnp.float32)), offset


def _as_points(points: PyTree, count: int) -> PyTree:
    """The user's points, as a tree of float arrays with `count` rows each."""

    def convert(given: Any) -> Any:
        leaf, axes = labels.split(given)
        if not checks.is_traced(leaf) and not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
            leaf = leaf.astype(float) if leaf.dtype.kind in "iu" else leaf
            precision.check_narrowing("points", leaf)
        leaf = jnp.asarray(leaf)
        axes = axes[max(len(axes) - leaf.ndim + 1, 0) :]
        if leaf.shape[:1] != (count,):
            raise ValueError(
                f"points must have a leading axis of {count}, one for each of the "
                f"values, got shape {leaf.shape}."
            )
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"points must be real, got {leaf.dtype}.")
        leaf = leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.astype(float)
        return labels.Labelled(leaf, axes) if axes else leaf

    points = labels.by_rows("points", points, labels.first_rows(points))
    return jax.tree.map(
        convert, points, is_leaf=lambda x: is_number_list(x) or labels.is_labelled(x)
    )


def _as_origin(origin: PyTree, points: PyTree) -> PyTree:
    """The user's origin, as a tree like one point."""
    leaves = broadcast_prefix("origin", origin, points)
    return jax.tree.map(
        lambda o, x: jnp.broadcast_to(jnp.asarray(o, x.dtype), x.shape[1:]),
        jax.tree.unflatten(jax.tree.structure(points), leaves),
        points,
        is_leaf=is_number_list,
    )


def _above(points: jax.Array, origin: jax.Array, weighty: jax.Array) -> jax.Array:
    """Refuses coordinates that the modulus would mirror; traced ones become NaN."""
    below = (points < origin) & weighty.reshape(-1, *(1,) * origin.ndim)
    if not checks.is_traced(below) and below.any():
        raise ValueError(
            "With a complex nu, origin must lie below every coordinate of points, got "
            f"a coordinate of {points[below].min()}. Lower it, or pass origin=-inf."
        )
    return jnp.where(below, jnp.nan, points)


def _weigh(
    values: jax.Array, nu: Any, forgetting: Any
) -> tuple[jax.Array, core.Weighing]:
    """Checks nu and the forgetting. Returns nu as an array, and the values' weights."""
    checks.check_number("nu", nu, checks.TEMPERATURE)
    checks.check_number("forgetting", forgetting, checks.FORGETTING)
    nu = core.as_nu(nu, values.dtype)
    ages = jnp.arange(len(values), dtype=values.dtype)[::-1]
    ages *= -jnp.log(jnp.asarray(forgetting, values.dtype))
    return nu, core.weigh(values, nu, ages)
