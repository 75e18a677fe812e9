"""Figures of a search's history and of a theorem's sweep. They need the `plot` extra."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import widening
from barycenter_jax.base.checks import needs_extra
from barycenter_jax.base.pytrees import replace
from barycenter_jax.problem.space import Space
from barycenter_jax.search.result import History, Result
from barycenter_jax.theory.sweeps import Sweep
from barycenter_jax.theory.verdict import TOLERANCE

with needs_extra("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

__all__ = ["plot_path", "plot_sweep", "plot_values"]

_GRID = 161


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _recorded(result: Result) -> tuple[Space, History]:
    """The search's space, and its history on flat vectors without the unused rows."""
    if (history := result.history) is None:
        raise ValueError("result has no history. Run the search with history=True.")
    if np.ndim(result.fun):
        raise ValueError("result must be one search, got a batch. Try result.best().")
    with jax.enable_x64():
        space, _ = Space.of(result.x)
        points, estimates = (
            space.ravel(Space.of(rows, batched=True)[1], history.values.shape)
            for rows in (history.points, history.estimates)
        )
    flat = replace(history, points=points, estimates=estimates)
    return space, jax.tree.map(lambda x: np.asarray(x)[: int(result.nfev)], flat)


def _evaluate(fun: Callable[[Any], Any], space: Space, rows: np.ndarray) -> np.ndarray:
    each: Any = jax.vmap(lambda x: fun(space.unravel(x)))
    with contextlib.suppress(Exception), jax.enable_x64(space.dtype == float):
        if space.dtype == float:
            example = jax.ShapeDtypeStruct(rows.shape, rows.dtype)
            each = widening.trace(each, example, data=(), is_noisy=False)
        return np.ravel(each(rows))
    values = [fun(space.unravel(x)) for x in rows]  # A black box takes one at a time.
    return np.asarray(values, float).reshape(len(rows))


def plot_values(
    result: Result, fun: Callable[[Any], Any] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The values at the test points against evaluations, on a log scale if possible.

    Given `fun`, it is evaluated at each estimate and drawn too; else the best so far is.

    >>> import barycenter_jax as bj
    >>> run = bj.minimize(bj.problems.canoe, [1, 1], method=bj.classic(), history=True)
    >>> len(plot_values(run).lines)
    2

    Args:
      result: One search, run with `history=True`.
      fun: Its function.
      ax: Where to draw; by default in a new figure.

    Returns:
      The axes.
    """
    space, history = _recorded(result)
    ax, values = _axes(ax), np.asarray(history.values)
    steps = np.arange(1, len(values) + 1)
    line = (
        np.fmin.accumulate(values)
        if fun is None
        else _evaluate(fun, space, history.estimates)
    )
    ax.plot(steps, values, ".", alpha=0.6, label="test points")
    ax.plot(steps, line, label="best so far" if fun is None else "estimate")
    shown = np.append(values, line)
    logarithmic = not (shown < 0).any() and (shown > 0).any()
    ax.set(xlabel="evaluations", ylabel="f", yscale="log" if logarithmic else "linear")
    ax.legend()
    return ax


def plot_path(
    result: Result,
    fun: Callable[[Any], Any] | None = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """The test points and the estimate's path, in two of the flattened coordinates.

    Given `fun`, its level curves through the final estimate are drawn beneath, which
    takes about 26,000 evaluations.

    >>> import barycenter_jax as bj
    >>> run = bj.minimize(bj.problems.canoe, [1, 1], method=bj.classic(), history=True)
    >>> import io
    >>> plot_path(run).figure.savefig(io.BytesIO())

    Args:
      result: One search, run with `history=True`.
      fun: Its function.
      coordinates: The two to draw.
      ax: Where to draw; by default in a new figure.

    Returns:
      The axes.
    """
    space, history = _recorded(result)
    pair = list(coordinates)
    if len(set(pair)) != 2 or not all(0 <= k < space.dimension for k in pair):
        raise ValueError(
            f"coordinates must be two different ones below {space.dimension}, got {pair}."
        )
    ax, points, path = _axes(ax), history.points[:, pair], history.estimates[:, pair]
    if fun is not None:
        low, high = points.min(axis=0), points.max(axis=0)
        edges = np.linspace(low - (high - low) / 20, high + (high - low) / 20, _GRID)
        grid = np.meshgrid(*edges.T)
        rows = np.tile(history.estimates[-1], (_GRID**2, 1))
        rows[:, pair] = np.stack(grid, axis=-1).reshape(-1, 2)
        heights = np.ma.masked_invalid(_evaluate(fun, space, rows))
        # Levels among the highest values would trace the rounding of a plateau.
        lowest, highest = np.quantile(heights.compressed(), [0, 0.9])
        levels = np.unique(
            lowest + (highest - lowest) * np.linspace(0.05, 0.98, 12) ** 3
        )
        ax.contour(
            *grid, heights.reshape(_GRID, _GRID), levels, colors="0.7", linewidths=0.7
        )
    ax.plot(*points.T, ".", alpha=0.6, label="test points")
    ax.plot(*path.T, label="estimate")
    ax.plot(*path[-1], "k*", markersize=10, label="final estimate")
    ax.set(xlabel=f"x[{pair[0]}]", ylabel=f"x[{pair[1]}]")
    ax.legend()
    return ax


def plot_sweep(sweep: Sweep, *, ax: Axes | None = None) -> Axes:
    """A theorem's relative error against its small parameter, with the 5% line.

    >>> from barycenter_jax.theory import check_noise, sweep
    >>> check = lambda noise: check_noise([[0.0], [1.0]], [0.0, 1.0], noise=noise)
    >>> plot_sweep(sweep(check, [0.2, 0.45])).get_xscale()
    'log'

    Args:
      sweep: From `theory.sweep`.
      ax: Where to draw; by default in a new figure.

    Returns:
      The axes.
    """
    ax = _axes(ax)
    error = np.asarray(sweep.checks.relative_error)
    margin = np.asarray(sweep.checks.margin)
    ax.plot(sweep.parameters, error, "o-", label=f"measured, order {sweep.order:.2f}")
    ax.plot(sweep.parameters, margin, ":", color="0.5", label="sampling margin")
    ax.axhline(TOLERANCE, color="k", linestyle="--", linewidth=0.8, label="5%")
    ax.set(yscale="log", xlabel="parameter", ylabel="relative error")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.3g}")
    ax.legend()
    return ax
