"""Least-squares problems: Moré and Wild's 53, and curves of the kinds that people fit."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

_NOISE = 0.01  # of the curves' data, relative to their scatter
_STARTS, _WRONG_BY = 3, 2.5  # for each curve; and the most by which a guess is off


class Problem(NamedTuple):
    name: str
    residuals: Callable[..., Any]
    x0: np.ndarray
    least: float

    def __call__(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(np.square(self.residuals(x))))

    def is_solved(self, value: Any) -> Any:
        """Moré and Wild's test: all but 1e-5 of the possible fall is reached."""
        return value <= self.least + 1e-5 * (self(self.x0) - self.least)

    def polished(self, x: np.ndarray) -> float:
        """The value that a local solver, which sees the residuals, reaches from x."""
        with np.errstate(all="ignore"):
            fit = least_squares(
                self.residuals, x, x_scale="jac", ftol=1e-12, max_nfev=300
            )
        return min(2 * fit.cost, self(x))

    def in_other_units(self, random: np.random.Generator) -> "Problem":
        units = 10 ** random.uniform(-4, 4, len(self.x0))
        return self._replace(
            residuals=lambda x: self.residuals(x / units), x0=self.x0 * units
        )


def more_wild() -> list[Problem]:
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return [
        Problem(name, p["fun"], np.array(p["start_x"], float), p["solution_criterion"])
        for name, p in MORE_WILD_PROBLEMS.items()
        if name != "brown_almost_linear_medium"  # optimagic's own addition
    ]


def _peak(t: Any, height: Any, centre: Any, width: Any, xp: Any) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2))


# The model, its true parameters, and the range of t.
CURVES = {
    "decay": (
        lambda p, t, xp: p[0] * xp.exp(-t / p[1]) + p[2],
        [4e4, 3e-7, 900],
        (0, 2e-6),
    ),
    "saturation": (
        lambda p, t, xp: p[0] * (1 - xp.exp(-p[1] * t)),
        [240, 5e-4],
        (70, 800),
    ),
    "two decays": (
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t) + p[4],
        [1.9, 0.013, -1.4, 0.04, 0.37],
        (0, 320),
    ),
    "Arrhenius": (lambda p, t, xp: p[0] * xp.exp(-p[1] / t), [2e5, 4200], (300, 420)),
    "thermistor": (
        lambda p, t, xp: p[0] * xp.exp(p[1] / (t + p[2])),
        [0.3, 2500, 210],
        (20, 130),
    ),
    "Michaelis-Menten": (
        lambda p, t, xp: p[0] * t / (p[1] + t),
        [2e-7, 6e-5],
        (0, 5e-4),
    ),
    "rational": (
        lambda p, t, xp: (p[0] + p[1] * t + p[2] * t**2) / (1 + p[3] * t + p[4] * t**2),
        [1.7, 0.14, 2.6e-3, 1.7e-3, 2.2e-5],
        (10, 370),
    ),
    "power law": (
        lambda p, t, xp: p[0] * (p[1] + t) ** -p[2],
        [2500, 45, 1.1],
        (5, 200),
    ),
    "peak": (
        lambda p, t, xp: _peak(t, *p[:3], xp) + p[3],
        [3e-3, 0.4, 0.25, 4e-4],
        (-1, 2),
    ),
    "two peaks": (
        lambda p, t, xp: _peak(t, *p[:3], xp) + _peak(t, *p[3:], xp),
        [100, 60, 35, 70, 170, 45],
        (0, 300),
    ),
    "Lorentzian": (
        lambda p, t, xp: p[0] / (1 + ((t - p[1]) / p[2]) ** 2),
        [5e-12, 2e9, 8e8],
        (0, 6e9),
    ),
    "logistic": (
        lambda p, t, xp: p[0] / (1 + xp.exp(p[1] - p[2] * t)),
        [72, 2.6, 0.07],
        (5, 90),
    ),
    "Richards": (
        lambda p, t, xp: p[0] / (1 + xp.exp(p[1] - p[2] * t)) ** (1 / p[3]),
        [700, 5.3, 0.76, 1.3],
        (1, 15),
    ),
    "Gompertz": (
        lambda p, t, xp: p[0] * xp.exp(-p[1] * xp.exp(-p[2] * t)),
        [3e8, 9, 2e-4],
        (0, 4e4),
    ),
    "Hill": (
        lambda p, t, xp: p[3] + p[0] / (1 + (p[1] / t) ** p[2]),
        [95, 3e-8, 1.6, 4],
        (1e-9, 2e-7),
    ),
    "ringing": (
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]),
        [0.02, 300, 900, 0.5],
        (0, 0.01),
    ),
}


def _residuals(
    model: Callable, t: np.ndarray, y: np.ndarray, p: Any, xp: Any = np
) -> Any:
    return model(p, t, xp) - y


def curves() -> list[Problem]:
    """Each takes `xp=jax.numpy` too. The least value is that nearest to the truth."""
    problems = []
    for number, (name, (model, truth, ends)) in enumerate(CURVES.items()):
        random, t, truth = (
            np.random.default_rng(number),
            np.linspace(*ends, 40),
            np.array(truth),
        )
        y = model(truth, t, np)
        y += _NOISE * y.std() * random.standard_normal(len(t))
        residuals = functools.partial(_residuals, model, t, y)
        least = Problem(name, residuals, truth, 0).polished(truth)
        for _ in range(_STARTS):
            x0 = truth * _WRONG_BY ** random.uniform(-1, 1, len(truth))
            problems.append(Problem(name, residuals, x0, least))
    return problems
