"""The paper's three functions as maps."""

from typing import Any

import jax
import numpy as np

from barycenter_jax.problems import EXPERIMENTS

# The minimizer, and the corners of a window that shows it and the start.
_PLACES = {
    "banana": ((1, 1), (-2, -1), (2, 3)),
    "perturbed quadratic": ((0.0156, -0.0157), (-1.5, -1.5), (1.5, 1.5)),
    "canoe": ((0, 0), (-4, -3), (2, 3)),
}
_GRID, _LEVELS = 400, 12


def draw(ax: Any, name: str) -> None:
    _, low, high = _PLACES[name]
    grid = np.meshgrid(*np.linspace(low, high, _GRID).T)
    points = np.stack(grid, axis=-1).reshape(-1, 2)
    # Ranks give each shade the same area, so that a plateau shows its shape beside a well.
    ranks = np.argsort(np.argsort(jax.jit(jax.vmap(EXPERIMENTS[name].fun))(points)))
    ax.contourf(*grid, ranks.reshape(_GRID, _GRID), _LEVELS, cmap="Greys", alpha=0.45)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title=name)


def mark(ax: Any, name: str) -> None:
    style = {"markerfacecolor": "none", "markersize": 13, "markeredgewidth": 1.5}
    ax.plot(*EXPERIMENTS[name].x0, "ks", label="mean start", **style)
    ax.plot(*_PLACES[name][0], "o", color="C3", label="minimizer", **style)
