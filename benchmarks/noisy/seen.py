"""The noisy problems that the defaults were developed on."""

import itertools

import numpy as np
from scipy.special import expit, ndtr

from .problem import Problem, constants, counts, gaussian, rotation, share

PLANT = np.array([[1.0, 0.15, 0], [0, 1.01, 0.15], [0, 0, 0.7]])


def regulator(gains, random, steps=50, runs=3):
    """State feedback on an unstable plant, which gusts disturb."""
    closed = PLANT - np.outer([0, 0, 0.6], gains)
    weights = np.eye(3) + 0.2 * np.outer(gains, gains)
    spread, states, cost = np.eye(3), gaussian(random, 3, runs), 0
    for _ in range(steps):
        cost += np.sum(
            weights * (spread if random is None else states @ states.T / runs)
        )
        spread = closed @ spread @ closed.T + 0.04 * np.eye(3)
        states = closed @ states + 0.2 * gaussian(random, 3, runs)
    return cost / steps


def newsvendor(stock, random):
    """Stocks of four goods, over forty days of log-normal demand."""
    usual, costs, width = np.array([25, 3000, 0.8, 400]), [0.6, 0.35, 0.75, 0.5], 0.5
    if random is None:
        z = np.log(np.maximum(stock, 1e-12) / usual) / width
        sold = usual * np.exp(width**2 / 2) * ndtr(z - width) + stock * ndtr(-z)
    else:
        sold = np.minimum(stock, usual * np.exp(width * gaussian(random, 40, 4))).mean(
            0
        )
    return 100 * np.sum((costs * stock - sold) / usual)


def win_rate(x, random, turn=rotation(11, 5)):
    """A game engine's settings, over 80 games."""
    off = turn @ ((x - [95, 330, 0.6, 4, 1500]) / [40, 120, 0.4, 3, 900])
    return -share(random, 80, expit(0.4 - off**2 @ [1, 0.6, 0.4, 0.2, 0.1]))


def fibre(x, random, mixing=np.eye(4) + 0.3 * constants(12, 4, 4)):
    """The photons that two shifts and two tilts bring into a fibre."""
    off = mixing @ ((x - [-2e-6, 3e-6, 1.5e-3, 2e-3]) / [4e-6, 4e-6, 3e-3, 3e-3])
    return -counts(random, 10 + 250 * np.exp(-off @ off / 2))


BITS = np.array(list(itertools.product([0, 1], repeat=5)))
CUTS = sum(
    BITS[:, a] != BITS[:, b]
    for a, b in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]
)


def circuit(angles, random):
    """Two layers of QAOA for a cut of five nodes, with 150 shots."""
    state = np.full(32, 32**-0.5, complex)
    for phase, mixing in angles.reshape(2, 2):
        state = (state * np.exp(-1j * phase * CUTS)).reshape([2] * 5)
        for qubit in range(5):
            state = np.cos(mixing) * state - 1j * np.sin(mixing) * np.flip(state, qubit)
        state = state.ravel()
    chances = np.abs(state) ** 2 / np.sum(np.abs(state) ** 2)
    return -CUTS @ (
        chances if random is None else random.multinomial(150, chances) / 150
    )


INPUTS = constants(13, 3000, 12) @ (np.eye(12) + 0.25 * constants(14, 12, 12))
LABELS = np.sign(INPUTS @ constants(15, 12) / 2 + constants(16, 3000))


def minibatch(weights, random):
    """Logistic regression, on 200 rows at a time."""
    rows = np.s_[:] if random is None else random.integers(3000, size=200)
    return np.logaddexp(0, -LABELS[rows] * (INPUTS[rows] @ weights)).mean()


def banana(x, random):
    return 60 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 0.2 * gaussian(random)


def ellipsoid(x, random, turn=rotation(17, 7)):
    """Its noise is a share of its value."""
    value = 0.02 + np.geomspace(1, 150, 7) @ (turn @ (x + 1)) ** 2
    return value * (1 + 0.25 * gaussian(random))


def calibration(x, random, hours=np.linspace(0.5, 24, 12)):
    """The misfit of a dose's simulated curve, which has 4% of sampling noise."""
    made, seen = (
        a * (np.exp(-b * hours) - np.exp(-c * hours))
        for a, b, c in (x, (80, 0.12, 0.9))
    )
    noise = np.sum((0.04 * made) ** 2) if random is None else 0
    return np.sum((made * (1 + 0.04 * gaussian(random, 12)) - seen) ** 2) + noise


def accidents(speeds, random):
    """Speed pays, but for a rare and costly accident."""
    return np.sum((speeds - 3) ** 2) + 250 * share(
        random, 10, min(0.006 * speeds @ speeds, 1)
    )


PROBLEMS = {
    "regulator": Problem(regulator, [0.3, 0.9, 0.3], (0, 5)),
    "newsvendor": Problem(newsvendor, [45, 1500, 1.5, 200], (0, [100, 12000, 3, 1500])),
    "win rate": Problem(
        win_rate,
        [60, 400, 0.3, 6, 900],
        ([20, 100, 0, 0, 200], [200, 600, 1.5, 12, 4000]),
    ),
    "fibre": Problem(
        fibre, [0] * 4, ([-1e-5, -1e-5, -8e-3, -8e-3], [1e-5, 1e-5, 8e-3, 8e-3])
    ),
    "circuit": Problem(circuit, [0.15] * 4, (-1, 1.5), False),
    "minibatch": Problem(minibatch, [0] * 12, (-2, 2), False),
    "banana": Problem(banana, [-1, 1.3], (-3, 3), False),
    "ellipsoid": Problem(ellipsoid, [1.5] * 7, (-4, 4), False),
    "calibration": Problem(
        calibration, [50, 0.2, 0.6], ([20, 0.03, 0.3], [150, 0.4, 2]), False
    ),
    "accidents": Problem(accidents, [0.2, -0.5, 0.3], (-4, 4), False),
}
