"""Classical problems with bounds and many minima, and their published least values.

Where the usual box has a minimum at its centre, it is moved. Jamil and Yang (2013) and
Surjanovic and Bingham's library list the formulas.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin, sqrt


class Problem(NamedTuple):
    name: str
    fun: Callable[[np.ndarray], float]
    lower: np.ndarray
    upper: np.ndarray
    least: float


PROBLEMS: list[Problem] = []


def problem(lower: Any, upper: Any, least: Any, dimensions: Any = (2,)) -> Callable:
    """Lists a function in each dimension. `least` may depend on the dimension."""

    def listed(fun: Callable) -> Callable:
        for d in dimensions:
            box = (np.broadcast_to(np.array(b, float), d) for b in (lower, upper))
            value = least(d) if callable(least) else least
            PROBLEMS.append(Problem(f"{fun.__name__} {d}", fun, *box, value))
        return fun

    return listed


def counted(x):
    return np.arange(1, len(x) + 1)


@problem(-20, 35, 0, (2, 5))
def ackley(x):
    cone, ripples = sqrt(np.mean(x**2)), np.mean(cos(2 * pi * x))
    return 20 - 20 * exp(-0.2 * cone) + np.e - exp(ripples)


@problem(-3.8, 6.1, 0, (2, 4))
def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * cos(2 * pi * x))


@problem(-60, 100, 0, (2, 4))
def griewank(x):
    return 1 + x @ x / 4000 - np.prod(cos(x / sqrt(counted(x))))


@problem(-500, 500, lambda d: -418.982887 * d, (2, 5))
def schwefel(x):
    return -x @ sin(sqrt(abs(x)))


@problem(-10, 10, 0, (3, 6))
def levy(x):
    w = (x - 1) / 4
    middle = np.sum(w[:-1] ** 2 * (1 + 10 * sin(pi * (w[:-1] + 1) + 1) ** 2))
    return sin(pi * w[0]) ** 2 + middle + w[-1] ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


@problem(0, pi, {2: -1.801303, 5: -4.687658}.get, (2, 5))
def michalewicz(x):
    return -sin(x) @ sin(counted(x) * x**2 / pi) ** 20


@problem(-5, 5, lambda d: -39.166166 * d, (4,))
def styblinski_tang(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


@problem(-10, 10, {2: -186.730909, 3: -2709.093506}.get, (2, 3))
def shubert(x):
    j = np.arange(1, 6)
    return np.prod(cos((j + 1) * x[:, None] + j) @ j)


@problem(-512, 512, -959.640663)
def eggholder(x):
    a, b = x[0], x[1] + 47
    return -b * sin(sqrt(abs(b + a / 2))) - a * sin(sqrt(abs(a - b)))


@problem(-10, 10, -19.208503)
def holder_table(x):
    return -abs(sin(x[0]) * cos(x[1]) * exp(abs(1 - np.hypot(*x) / pi)))


@problem(-10, 10, -2.062612)
def cross_in_tray(x):
    return -1e-4 * (abs(np.prod(sin(x)) * exp(abs(100 - np.hypot(*x) / pi))) + 1) ** 0.1


@problem(-3.7, 5.12, -1)
def drop_wave(x):
    return -(1 + cos(12 * np.hypot(*x))) / (x @ x / 2 + 2)


@problem(-5, 5, -1.031628)
def six_hump_camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


@problem(-2, 2, 3)
def goldstein_price(x):
    a, b = x
    first = 19 - 14 * (a + b) + 3 * (a + b) ** 2
    second = 18 - 16 * (2 * a - 3 * b) + 3 * (2 * a - 3 * b) ** 2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35]] * 2,
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    ),
    6: (
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ],
    ),
}


@problem(0, 1, {3: -3.86278, 6: -3.322368}.get, (3, 6))
def hartmann(x):
    sharpness, centres = map(np.array, HARTMANN[len(x)])
    return -exp(-np.sum(sharpness * (x - centres / 1e4) ** 2, axis=1)) @ [
        1,
        1.2,
        3,
        3.2,
    ]


@problem(0, 10, -10.1532, (4,))
def shekel(x):
    centres = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7] * 2])
    return -np.sum(
        1 / (np.sum((x - centres) ** 2, axis=1) + np.array([1, 2, 2, 4, 4]) / 10)
    )


@problem(-20, 20, -1)
def easom(x):
    return -np.prod(cos(x)) * exp(-np.sum((x - pi) ** 2))


@problem(-60, 100, 0)
def schaffer(x):
    return 0.5 + (sin(x[0] ** 2 - x[1] ** 2) ** 2 - 0.5) / (1 + 0.001 * x @ x) ** 2


@problem(0, 10, -5.162126)
def langermann(x):
    squares = np.sum(
        (x - np.array([[3, 5], [5, 2], [2, 1], [1, 4], [7, 9]])) ** 2, axis=1
    )
    return -(exp(-squares / pi) * cos(pi * squares)) @ [1, 2, 5, 2, 3]


@problem(-65.536, 65.536, 0.998004)
def foxholes(x):
    holes = 16 * np.array(np.divmod(np.arange(25), 5)).T - 32
    return 1 / (
        0.002 + np.sum(1 / (np.arange(1, 26) + np.sum((x - holes) ** 6, axis=1)))
    )


@problem(0, 10, lambda d: -(2.808131**d), (3,))
def alpine(x):
    return -np.prod(sqrt(x) * sin(x))


@problem(-15, 25, 0, (2,))
def salomon(x):
    return 1 - cos(2 * pi * sqrt(x @ x)) + 0.1 * sqrt(x @ x)


@problem(-2 * pi, 2 * pi, -106.764537)
def bird(x):
    a, b = x
    waves = sin(a) * exp((1 - cos(b)) ** 2) + cos(b) * exp((1 - sin(a)) ** 2)
    return waves + (a - b) ** 2


@problem(-60, 100, 0)
def bohachevsky(x):
    a, b = x
    return a**2 + 2 * b**2 + 0.3 - 0.3 * cos(3 * pi * a + 4 * pi * b)


@problem(-0.3, 0.5, 0, (2,))
def weierstrass(x):
    k = np.arange(12)
    return np.sum((1 + cos(2 * pi * 3.0**k * (x[:, None] + 0.5))) @ 0.5**k)


@problem(-7, 10, 0, (3,))
def pinter(x):
    i, before, after = counted(x), np.roll(x, 1), np.roll(x, -1)
    a, b = before * sin(x) + sin(after), before**2 - 2 * x + 3 * after - cos(x) + 1
    return i @ (x**2 + 20 * sin(a) ** 2 + np.log10(1 + i * b**2))


@problem(-7, 10, 0.9)
def price(x):
    return 1 + np.sum(sin(x) ** 2) - 0.1 * exp(-x @ x)


@problem(-10, 10, 0, (3,))
def quintic(x):
    return np.sum(abs(np.polyval([1, -3, 4, 2, -10, -4], x)))


@problem(-10, 10, 0, (5,))
def dixon_price(x):
    return (x[0] - 1) ** 2 + counted(x)[1:] @ (2 * x[1:] ** 2 - x[:-1]) ** 2


@problem(-5.12, 5.12, 0)
def whitley(x):
    y = 100 * (x[:, None] ** 2 - x) ** 2 + (1 - x) ** 2
    return np.sum(y**2 / 4000 - cos(y) + 1)


DEVELOPED = len(PROBLEMS)  # Those below were not run until the design was settled.


@problem(-10, 10, -176.541793)
def hansen(x):
    j = np.arange(1, 6)
    return (cos((j - 1) * x[0] + j) @ j) * (cos((j + 1) * x[1] + j) @ j)


@problem(-1, 1, -3.306869)
def trefethen(x):
    a, b = x
    waves = exp(sin(50 * a)) + sin(60 * exp(b)) + sin(70 * sin(a)) + sin(sin(80 * b))
    return waves - sin(10 * (a + b)) + x @ x / 4


@problem(0, [5, 6], -2.345812)
def hosaki(x):
    return np.polyval([1 / 4, -7 / 3, 7, -8, 1], x[0]) * x[1] ** 2 * exp(-x[1])


@problem(-11, 11, -0.963535)
def pen_holder(x):
    return -exp(-1 / abs(np.prod(cos(x)) * exp(abs(1 - np.hypot(*x) / pi))))


@problem(-3.5, 5, 0, (2, 6))
def egg_crate(x):
    return np.sum(x**2 + 25 * sin(x) ** 2)


@problem(0.25, 10, lambda d: -d, (3,))
def vincent(x):
    return -np.sum(sin(10 * np.log(x)))


@problem(-10, 10, 0)
def levy_13(x):
    a, b = x
    first = sin(3 * pi * a) ** 2 + (a - 1) ** 2 * (1 + sin(3 * pi * b) ** 2)
    return first + (b - 1) ** 2 * (1 + sin(2 * pi * b) ** 2)


@problem(-4, 2 * pi, 0, (2, 3))
def xin_she_yang(x):
    return np.sum(abs(x)) * exp(-np.sum(sin(x**2)))


@problem(-10, 10, 0)
def freudenstein_roth(x):
    a, b = x
    return (a - 13 + ((5 - b) * b - 2) * b) ** 2 + (
        a - 29 + ((b + 1) * b - 14) * b
    ) ** 2


@problem(-2, pi, 0, (4,))
def wavy(x):
    return 1 - np.mean(cos(10 * x) * exp(-(x**2) / 2))


@problem(-3, 3, -6.551133)
def peaks(x):
    a, b = x
    first = 3 * (1 - a) ** 2 * exp(-(a**2) - (b + 1) ** 2)
    second = 10 * (a / 5 - a**3 - b**5) * exp(-x @ x)
    return first - second - exp(-((a + 1) ** 2) - b**2) / 3


@problem(0, pi, 0, (4,))
def trigonometric(x):
    return np.sum((len(x) - np.sum(cos(x)) + counted(x) * (1 - cos(x)) - sin(x)) ** 2)


@problem(-0.7, 1, lambda d: -0.1 * d, (4,))
def cosine_mixture(x):
    return np.sum(x**2 - 0.1 * cos(5 * pi * x))
