"""Noisy problems from other fields, which were first run once the defaults were settled."""

import numpy as np
from scipy.special import expit

from .problem import Problem, constants, counts, gaussian, rotation, share


def queues(
    rates, random, arrivals=np.array([4.0, 11, 0.7]), prices=np.array([1, 0.3, 6])
):
    """Three queues' service rates: their mean lengths at 30 inspections, and the staff."""
    idle = 1 - arrivals / rates
    lengths = (
        1 / idle - 1 if random is None else random.geometric(idle, (30, 3)).mean(0) - 1
    )
    return lengths.sum() + prices @ rates


def prices(x, random):
    """The profit from four rival products, over 2000 customers who choose by logit."""
    appeal = np.exp([2.0, 3, 1.5, 2.5] - x / [6, 15, 2, 40])
    chances = np.append(appeal, 1) / (1 + appeal.sum())
    sales = 2000 * chances if random is None else random.multinomial(2000, chances)
    return -sales[:4] @ (x - [5, 20, 1.5, 70])


def reactor(x, random):
    """The yield of the middle product of A -> B -> C, measured to 1%."""
    kelvin, minutes, catalyst = x
    first = 0.03 * catalyst / (0.5 + catalyst) * np.exp(7000 * (1 / 340 - 1 / kelvin))
    second = 0.004 * (1 + catalyst) * np.exp(10000 * (1 / 340 - 1 / kelvin))
    made = (
        first
        / (second - first)
        * (np.exp(-first * minutes) - np.exp(-second * minutes))
    )
    return -100 * made + 0.08 * minutes + gaussian(random)


def maintenance(ages, random, lives=np.array([900.0, 40, 5000, 260, 12])):
    """The daily cost of replacing five parts at those ages, or at a higher price on failure."""
    failures = counts(random, 60 * (ages / lives) ** 2.5) / 60
    return np.sum((1 + 5 * failures) * lives / ages)


def dose(x, random):
    """Two drugs: the cures less the side effects, among 40 patients."""
    cure, harm = (
        expit(-2 + x @ [0.02, 0.5] + 0.002 * x.prod()),
        expit(-5 + x @ [0.018, 0.6]),
    )
    return 1.5 * share(random, 40, harm) - share(random, 40, cure)


def portfolio(weights, random, risks=0.1 * (np.eye(9) + 0.3 * constants(21, 9, 9))):
    """Exponential utility, over 400 scenarios of Gaussian returns."""
    drift, exposure = weights @ np.linspace(0.01, 0.05, 9), risks @ weights
    if random is None:
        return np.exp(-2 * drift + 2 * exposure @ exposure)
    return np.exp(-2 * (drift + gaussian(random, 400, 9) @ exposure)).mean()


def antenna(phases, random, errors=0.7 * constants(22, 15)):
    """The power of a phased array of 16 elements, under fading, in decibels."""
    power = np.abs(1 + np.exp(1j * (phases - errors)).sum()) ** 2
    return -10 * np.log10(power + 1) + 0.15 * gaussian(random)


def smoother(x, random, steps=300):
    """The squared error of an alpha-beta tracker, which follows a target that swerves."""
    move, gains = np.array([[1, 1.0], [0, 1]]), np.reshape(x, (2, 1))
    correct = np.eye(2) - gains * [1, 0]
    inputs = np.hstack([0.1 * correct[:, 1:], gains])
    spread, error, total = np.zeros((2, 2)), np.zeros(2), 0
    for noise in gaussian(random, steps, 2):
        if random is None:
            spread = correct @ move @ spread @ (correct @ move).T + inputs @ inputs.T
        error = correct @ move @ error + inputs @ noise
        total += spread[0, 0] + error[0] ** 2
    return total / steps


def beam(currents, random, turn=rotation(23, 6)):
    """The particles that a beam line of six magnets loses. A tenth of the shots fail."""
    off = turn @ (currents - [12, -30, 8, 55, -4, 20]) / [3, 5, 8, 8, 15, 20]
    if random is not None and random.random() < 0.1:
        return np.nan
    return counts(random, 40 + 900 * (1 - np.exp(-off @ off / 8)))


def fishery(x, random):
    """The catch from three stocks, which now and then collapse under a high effort."""
    catch = np.array([120, 45, 300]) * x * (1 - x / [1.2, 0.9, 1.6])
    return (
        -catch.sum() + 150 * share(random, 25, expit(12 * (x - [0.7, 0.6, 0.8]))).sum()
    )


PROBLEMS = {
    "queues": Problem(queues, [12, 14, 2.5], ([4.2, 11.5, 0.75], [20, 40, 4])),
    "prices": Problem(prices, [10, 30, 4, 90], ([5, 20, 1.5, 70], [60, 120, 40, 250])),
    "reactor": Problem(reactor, [350, 30, 0.5], ([310, 5, 0.05], [390, 240, 4])),
    "maintenance": Problem(
        maintenance,
        [800, 8, 1000, 200, 10],
        ([50, 2, 200, 10, 0.5], [1500, 60, 8000, 400, 20]),
    ),
    "dose": Problem(dose, [20, 0.5], (0, [300, 10])),
    "portfolio": Problem(portfolio, [0.1] * 9, (-4, 4), False),
    "antenna": Problem(antenna, [0] * 15, (-3, 3), False),
    "tracker": Problem(smoother, [0.8, 0.5], (0.01, [1.2, 1])),
    "beam line": Problem(beam, [10, -25, 15, 45, 5, 30], (-70, 70), False),
    "fishery": Problem(fishery, [0.1] * 3, (0, 1)),
}
