"""Families of problems whose minima another solver finds in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize

from benchmarks.everyday import models


class Case(NamedTuple):
    """Many problems of one family and size."""

    loss: Callable[..., Any]  # of x, a problem's data, and NumPy or jax.numpy
    starts: np.ndarray
    data: np.ndarray
    least: Callable[[np.ndarray, np.ndarray], float]  # from an answer and its data
    errors: dict[str, Any] | None = None  # the options that ask for error bars
    # Where known, the least of all minima. A plateau need not be claimed.
    lowest: Any = np.inf
    # Like `loss`, if that sums their squares.
    residuals: Callable[..., Any] | None = None
    floor: float = 0  # a gap that does not count, where the least value is 0
    needs_residuals: bool = False  # whether they have more than `loss`


def _float32(numbers: Any) -> np.ndarray:
    return np.float32(numbers).astype(float)


def _linear_program(slopes: np.ndarray, levels: np.ndarray, group: np.ndarray) -> float:
    """The least sum, over groups of rows, of the largest `slopes @ x + levels` in each."""
    picks = np.eye(group.max() + 1)[group]
    costs = np.r_[np.zeros(slopes.shape[1]), np.ones(picks.shape[1])]
    return optimize.linprog(
        costs, np.c_[slopes, -picks], -levels, bounds=(None, None)
    ).fun


def _kinked(
    up: float, down: float, groups: int | None, d: int, count: int, random: Generator
) -> Case:
    """Sums of the largest misses in each group of 4 d rows, weighted by their side."""
    groups = groups or 4 * d
    tables = _float32(random.normal(size=(count, 4 * d, d + 1)))

    def loss(x: Any, table: Any, xp: Any) -> Any:
        misses = table[:, :-1] @ x - table[:, -1]
        return (
            xp.maximum(up * misses, -down * misses)
            .reshape(groups, -1)
            .max(axis=1)
            .sum()
        )

    def least(_: np.ndarray, table: np.ndarray) -> float:
        rows = np.r_[up * table, -down * table]
        group = np.tile(np.arange(len(table)) * groups // len(table), 2)
        return _linear_program(rows[:, :-1], -rows[:, -1], group)

    return Case(loss, np.zeros((count, d)), tables, least)


def _bowl(d: int, count: int, random: Generator) -> Case:
    """A sum of absolute values, whose least is 0."""
    centres = _float32(random.normal(size=(count, d)))

    def loss(x: Any, centre: Any, xp: Any) -> Any:
        return xp.abs(x - centre).sum()

    return Case(loss, np.zeros((count, d)), centres, lambda *_: 0.0, floor=1e-4)


def _penalized(term: Callable, d: int, count: int, random: Generator) -> Case:
    """A ridge penalty, and the positive parts of 4 d rows of `term`, as in an SVM."""
    tables = _float32(random.normal(size=(count, 4 * d, d + 1)))

    def loss(x: Any, table: Any, xp: Any) -> Any:
        return x @ x + xp.maximum(term(x, table, xp), 0).sum()

    def least(x: np.ndarray, table: np.ndarray) -> float:
        def room(z: np.ndarray) -> np.ndarray:
            return np.r_[z[d:], z[d:] - term(z[:d], table, np)]

        found = optimize.minimize(
            lambda z: z[:d] @ z[:d] + z[d:].sum(),
            np.r_[x, np.maximum(term(x, table, np), 0)],
            constraints={"type": "ineq", "fun": room},
            tol=1e-12,
        )
        return min(loss(found.x[:d], table, np), loss(x, table, np))

    return Case(loss, np.ones((count, d)), tables, least)


def _rastrigin(d: int, count: int, random: Generator) -> Case:
    """Smooth minima among many, of which the lowest is 0 since large terms cancel."""

    def loss(x: Any, centre: Any, xp: Any) -> Any:
        return 10 * d + xp.sum(
            (x - centre) ** 2 - 10 * xp.cos(2 * np.pi * (x - centre))
        )

    def least(x: np.ndarray, centre: np.ndarray) -> float:
        return optimize.minimize(loss, x, (centre, np), tol=1e-10).fun

    starts, centres = random.uniform(-5, 5, (count, d)), random.normal(size=(count, d))
    return Case(loss, starts, _float32(centres), least, lowest=0, floor=1e-3)


def _dead_pixel(size: float, count: int, random: Generator) -> Case:
    """A peak with an outlier in its far tail. It is judged without that."""
    case = _peaks(lambda z, xp: 2 ** -(z**2), 1, count, random)
    plain: Any = case.residuals
    return case._replace(
        residuals=lambda p, data, xp: xp.append(plain(p, data, xp), size),
        errors=None,
        needs_residuals=True,
    )


def _heavy(weight: float, count: int, random: Generator) -> Case:
    """A decay whose area is held by one heavy residual."""
    case = _decays(lambda z, xp: xp.exp(-z), 1, count, random)
    plain: Any = case.residuals
    area = case.starts[0].prod()

    def residuals(p: Any, data: Any, xp: Any) -> Any:
        return xp.append(plain(p, data, xp), weight * (p[0] * p[1] / area - 1))

    def least(p: np.ndarray, data: np.ndarray) -> float:
        held = optimize.least_squares(
            lambda h: plain(np.r_[h, area / h], data, np), p[:1]
        )
        return 2 * held.cost

    starts = case.starts * random.lognormal(0, 0.2, case.starts.shape)
    return Case(
        case.loss, starts, case.data, least, residuals=residuals, needs_residuals=True
    )


def _smooth(term: Callable, d: int, count: int, random: Generator) -> Case:
    """One plus a convex term of each coordinate of x - centre, coupled to its neighbour."""
    centres = _float32(random.normal(size=(3 * count, d)))
    warm, tiny, zero = np.split(centres + 0.1 * random.normal(size=centres.shape), 3)
    chosen = random.uniform(size=warm.shape) < 2 / d + 0.02
    starts = [np.where(chosen, 0, warm), np.where(chosen, 1e-7, tiny), 0 * zero]

    def loss(x: Any, centre: Any, xp: Any) -> Any:
        return 1 + xp.sum(term(x - centre + xp.roll(x - centre, 1) / 2, xp))

    return Case(loss, np.concatenate(starts), centres, lambda *_: 1.0)


def _from_ones(name: str, count: int, random: Generator) -> Case:
    model, drawn = models.MODELS[name], models.sample(name, count, random.integers(99))
    return Case(
        model.loss,
        0 * drawn.guesses + 1,
        drawn.data,
        model.polished,
        lowest=drawn.least,
        residuals=model.residuals if name in models.LEAST_SQUARES else None,
    )


def _curve(
    model: models.Model,
    truth: np.ndarray,
    guess: np.ndarray,
    count: int,
    random: Generator,
) -> Case:
    """Fits of one curve, with their error bars. The noise is a share of its top."""
    curve = model.curve(np, *truth)
    data = _float32(
        random.normal(curve, model.noise * curve.max(), (count, len(curve)))
    )
    errors = {"errors": "squares", "observations": len(curve)}
    case = Case(model.loss, np.tile(guess, (count, 1)), data, model.polished)
    return case._replace(errors=errors, residuals=model.residuals)


def _rounded(name: str, count: int, random: Generator) -> Case:
    """A curve of which float32 loses digits, from a guess of all ones and without errors."""
    curve, truth, noise = _ROUNDED[name]
    model = models.Model(curve, truth, noise)
    case = _curve(model, np.array(truth), np.ones(len(truth)), count, random)
    least = [model.polished(np.array(truth), data) for data in case.data]
    return case._replace(errors=None, lowest=np.array(least))


def _peaks(shape: Callable, terms: int, count: int, random: Generator) -> Case:
    """Peaks that are about 1.5 half-widths apart."""
    axis = np.linspace(400, 520 + 30 * terms, 200)

    def curve(xp: Any, *p: Any) -> Any:
        return sum(
            h * shape((axis - c) / w, xp)
            for h, c, w in zip(*[iter(p)] * 3, strict=True)
        )

    truth = np.c_[
        random.uniform(2, 5, terms),
        475 + 30 * np.arange(terms),
        random.uniform(17, 23, terms),
    ]
    guess = (truth + random.normal(0, [0.4, 3, 2], truth.shape)).ravel()
    model = models.Model(curve, tuple(truth.ravel()), 0.01 / terms**2)
    return _curve(model, truth.ravel(), guess, count, random)


def _decays(shape: Callable, terms: int, count: int, random: Generator) -> Case:
    """Decays whose lifetimes, from 2 ms on, are about four times apart."""
    seconds = np.geomspace(2e-4, 2e-3 * 4**terms, 120)

    def curve(xp: Any, *p: Any) -> Any:
        return sum(
            h * shape(seconds / life, xp)
            for h, life in zip(*[iter(p)] * 2, strict=True)
        )

    truth = np.c_[random.uniform(2, 5, terms), 2e-3 * 4 ** np.arange(terms)].ravel()
    guess = truth * random.lognormal(0, 0.2, truth.shape)
    return _curve(
        models.Model(curve, tuple(truth), 0.01 / terms**2), truth, guess, count, random
    )


def _counts(top: float, count: int, random: Generator) -> Case:
    """A Poisson peak on a background, by its bare negative log-likelihood."""
    axis, truth = np.linspace(-5, 5, 60), np.array([top, 0.3, 1.2, top / 10])

    def curve(xp: Any, height: Any, centre: Any, width: Any, floor: Any) -> Any:
        return floor + height * xp.exp(-(((axis - centre) / width) ** 2) / 2)

    def loss(p: Any, counts: Any, xp: Any) -> Any:
        return xp.sum(curve(xp, *p) - counts * xp.log(curve(xp, *p)))

    def least(p: np.ndarray, counts: np.ndarray) -> float:
        deviance = models.Model(curve, tuple(truth), 0, "counts")
        return (
            loss(p, counts, np)
            + (deviance.polished(p, counts) - deviance.loss(p, counts)) / 2
        )

    data = _float32(random.poisson(curve(np, *truth), (count, len(axis))))
    return Case(
        loss,
        np.tile(truth * [0.8, 0.5, 1.2, 1.3], (count, 1)),
        data,
        least,
        errors={"errors": "nll"},
    )


_KINKS, _SIZES, _TERMS = (2, 5, 10, 30), (5, 30, 101, 300), (2, 3, 4, 5)
_SECONDS, _YEARS = np.linspace(0, 2e-3, 80), np.arange(1950.0, 2021)
_ROUNDED: dict[str, tuple[Callable, tuple, float]] = {
    "charging": (
        lambda xp, a, life, b: a * (1 - xp.exp(-_SECONDS / life)) + b,
        (4.7, 3e-4, 0.2),
        6e-3,
    ),
    "logarithm": (
        lambda xp, a, life, b: a * xp.log(1 + _SECONDS / life) + b,
        (0.8, 5e-5, 2.0),
        6e-3,
    ),
    "parabola in years": (
        lambda xp, a, b, c: a + b * _YEARS + c * _YEARS**2,
        (5e4, -51.0, 0.0131),
        1e-3,
    ),
}
_NAMES = tuple(models.MODELS)

# Each family is a function, and the values of its first argument.
DEVELOPED: dict[str, tuple[Callable, tuple]] = {
    "minimax": (partial(_kinked, 1, 1, 1), _KINKS),
    "absolute deviations": (partial(_kinked, 1, 1, None), _KINKS),
    "kinked bowl": (_bowl, _KINKS[:3]),
    "Rastrigin": (_rastrigin, (2, 6)),
    "dead pixel": (_dead_pixel, (1e2, 1e4, 1e8)),
    "heavy residual": (_heavy, (1e2, 1e4, 1e10)),
    "quadratic": (partial(_smooth, lambda z, xp: z**2), _SIZES),
    "pseudo-Huber": (partial(_smooth, lambda z, xp: xp.sqrt(1 + z**2) - 1), _SIZES),
    "nine fits from ones": (_from_ones, _NAMES[::3] + _NAMES[1::3][:4]),
    "cancelling terms": (_rounded, tuple(_ROUNDED)),
    "Gaussian peaks": (partial(_peaks, lambda z, xp: 2 ** -(z**2)), _TERMS),
    "exponential decays": (partial(_decays, lambda z, xp: xp.exp(-z)), _TERMS),
    "Poisson peak": (_counts, (1e3, 1e5, 1e7)),
}
HELD_OUT: dict[str, tuple[Callable, tuple]] = {
    "sums of lopsided maxima": (partial(_kinked, 0.2, 1.8, 4), _KINKS),
    "hinge loss": (
        partial(_penalized, lambda x, t, xp: 1 - (t[:, 1:] + 0.3) @ x),
        _KINKS[:3],
    ),
    "excess distances": (
        partial(
            _penalized,
            lambda x, t, xp: ((x - t[:, 1:]) ** 2).mean(axis=1) - 1 - t[:, 0] / 9,
        ),
        _KINKS[:3],
    ),
    "exp(z) - z": (partial(_smooth, lambda z, xp: xp.exp(z) - z - 1), _SIZES),
    "five fits from ones": (_from_ones, _NAMES[2::3] + _NAMES[1::3][4:]),
    "Lorentzian peaks": (partial(_peaks, lambda z, xp: 1 / (1 + z**2)), _TERMS),
}
