"""Fits from many fields, in their own units, with the rough guesses that people type."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize

# of the logarithms of true sizes, and of guesses at them
_VARIATION, _MISJUDGED = 0.2, 0.4


class Place(NamedTuple):
    """A position, which varies and is misjudged by a distance and not by a factor."""

    typical: float
    distance: float


class Unknown(NamedTuple):
    """A parameter for which one types 0 or 1."""

    typical: float
    guess: float = 0.0


class Model(NamedTuple):
    curve: Callable[..., Any]  # of NumPy or jax.numpy, and then the parameters
    parameters: tuple[Any, ...]  # a bare number is a size
    noise: float  # over the curve's scatter
    kind: str = "squares"  # or "counts", "logs" or "absolute"

    @property
    def units(self) -> np.ndarray:
        return np.abs(
            [
                p[isinstance(p, Place)] if isinstance(p, tuple) else p
                for p in self.parameters
            ]
        )

    def residuals(self, p: Any, data: Any, xp: Any = np) -> Any:
        with np.errstate(all="ignore"):
            curve = self.curve(xp, *p)
            if self.kind == "counts":  # The deviance of Poisson counts.
                terms = curve - data + data * xp.log(xp.maximum(data, 1) / curve)
                return xp.sign(curve - data) * xp.sqrt(2 * xp.abs(terms))
            return xp.log(curve / data) if self.kind == "logs" else curve - data

    def loss(self, p: Any, data: Any, xp: Any = np) -> Any:
        misses = xp.abs(self.residuals(p, data, xp))
        return xp.sum(misses if self.kind == "absolute" else misses**2)

    def polished(self, p: np.ndarray, data: np.ndarray) -> float:
        """The loss that a solver reaches from p, if it knows the residuals and the units."""

        def misses(u: np.ndarray) -> np.ndarray:
            return np.nan_to_num(
                self.residuals(p + u * self.units, data), nan=1e30
            ).clip(-1e30, 1e30)

        def loss(u: np.ndarray) -> float:
            return np.nan_to_num(self.loss(p + u * self.units, data), nan=np.inf)

        u = least_squares(misses, 0 * p, method="lm", ftol=1e-13, xtol=1e-13).x
        for size in (1e-2, 1e-3) if self.kind == "absolute" else ():
            corners = min(u, 0 * p, key=loss) + size * np.eye(len(p) + 1, len(p))
            u = minimize(
                loss, u, method="Nelder-Mead", options={"initial_simplex": corners}
            ).x
        return min(loss(u), loss(0 * p))


class Sample(NamedTuple):
    guesses: np.ndarray
    data: np.ndarray
    least: np.ndarray


def sample(name: str, count: int, seed: int, wildness: float = 1) -> Sample:
    """Data sets in numbers that float32 holds. `wildness` scales the guesses' errors."""
    model, rows = MODELS[name], []
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])
    for _ in range(count):
        truth, guess = np.transpose(
            [_drawn(p, *random.normal(0, [1, wildness])) for p in model.parameters]
        )
        curve = model.curve(np, *truth)
        noise = model.noise * random.normal(size=curve.shape)
        data = (
            curve * np.exp(noise)
            if model.kind == "logs"
            else curve + curve.std() * noise
        )
        data = np.float32(
            random.poisson(curve) if model.kind == "counts" else data
        ).astype(float)
        rows.append(
            (np.float32(guess).astype(float), data, model.polished(truth, data))
        )
    return Sample(*map(np.array, zip(*rows, strict=True)))


def _drawn(parameter: Any, varied: float, misjudged: float) -> tuple[float, float]:
    """A true value, and a guess at it."""
    if isinstance(parameter, Place):
        truth = parameter.typical + parameter.distance * varied
        return truth, truth + parameter.distance * misjudged
    if isinstance(parameter, Unknown):
        return parameter.typical * np.exp(_VARIATION * varied), parameter.guess
    truth = parameter * np.exp(_VARIATION * varied)
    return truth, truth * np.exp(_MISJUDGED * misjudged)


DAYS, MOLAR, METRES = (
    np.arange(60.0),
    np.geomspace(2e-6, 5e-3, 18),
    np.linspace(10, 900, 30),
)
JULIAN, GEV = 58_400 + np.linspace(-40, 40, 70), np.linspace(70, 112, 43)
STRAIN, SHEAR = np.linspace(0.002, 0.15, 35), np.geomspace(1e-2, 1e4, 28)
PASCAL, KELVIN = np.geomspace(1e2, 2e6, 22), np.linspace(290, 370, 25)
SUCTION, STRIKES = np.geomspace(1, 1.5e4, 24), np.linspace(-0.6, 0.5, 25)
HERTZ, TOKENS = 32_768 + np.linspace(-6, 6, 80), np.geomspace(1e7, 1e12, 26)
LOAD, SECONDS = np.linspace(50, 1900, 38), np.geomspace(30, 2e5, 30)

MODELS = {
    "epidemic": Model(
        lambda xp, size, rate, peak: size / (1 + xp.exp(-rate * (DAYS - peak))),
        (8e4, 0.18, Place(30, 5)),
        0.03,
    ),
    "inhibited enzyme": Model(
        lambda xp, top, half, block: top * MOLAR / (half + MOLAR + MOLAR**2 * block),
        (4e-8, 6e-5, Unknown(900)),
        0.04,
    ),
    "variogram": Model(
        lambda xp, nugget, sill, reach: (
            nugget + sill * (1 - xp.exp(-((METRES / reach) ** 2)))
        ),
        (Unknown(0.02), 0.11, 320),
        0.08,
    ),
    "microlensing": Model(
        lambda xp, flux, blend, peak, closest, crossing: (
            blend
            + flux
            * (2 + (u := closest**2 + ((JULIAN - peak) / crossing) ** 2))
            / xp.sqrt(u * (u + 4))
        ),
        (3e-4, Unknown(1e-4), Place(58_400, 2), 0.2, 18),
        0.02,
    ),
    "Z boson": Model(
        lambda xp, height, mass, width, floor, slope: (
            height / (1 + (2 * (GEV - mass) / width) ** 2)
            + floor * xp.exp(slope * (GEV - 70))
        ),
        (2500, Place(91.2, 0.8), 3.5, 120, Unknown(-0.04)),
        0,
        "counts",
    ),
    "work hardening": Model(
        lambda xp, yields, strength, power: yields + strength * STRAIN**power,
        (2.5e8, 6e8, Unknown(0.45, 1)),
        0.02,
    ),
    "shear thinning": Model(
        lambda xp, rest, time, power, floor: (
            floor + rest * (1 + (time * SHEAR) ** 2) ** (-power / 2)
        ),
        (1800, 0.7, 0.6, Unknown(6)),
        0.03,
        "logs",
    ),
    "two-site adsorption": Model(
        lambda xp, a, k, b, m: (
            a * k * PASCAL / (1 + k * PASCAL) + b * m * PASCAL / (1 + m * PASCAL)
        ),
        (1.8, 6e-4, 4.5, 4e-6),
        0.01,
    ),
    "vapour pressure": Model(
        lambda xp, a, b, c: 10 ** (a - b / (KELVIN - c)),
        (Place(10.2, 0.3), Place(1730, 100), Unknown(40)),
        0.004,
        "logs",
    ),
    "soil water": Model(
        lambda xp, dry, wet, entry, n: (
            dry + wet * (1 + xp.abs(entry * SUCTION) ** n) ** (1 / n - 1)
        ),
        (Unknown(0.07), 0.36, 0.03, Place(1.6, 0.15)),
        0.02,
    ),
    "volatility smile": Model(
        lambda xp, level, wing, skew, shift, bend: (
            level
            + wing
            * (skew * (STRIKES - shift) + xp.sqrt((STRIKES - shift) ** 2 + bend**2))
        ),
        (0.02, 0.15, Unknown(-0.4), Unknown(0.05), 0.15),
        0.02,
    ),
    "quartz resonance": Model(
        lambda xp, height, centre, width, leak: (
            leak + height / xp.sqrt(1 + ((HERTZ - centre) / width) ** 2)
        ),
        (2e-6, Place(32_768, 0.6), 0.8, Unknown(1e-7)),
        0.04,
    ),
    "scaling law": Model(
        lambda xp, floor, size, power: floor + size * TOKENS**-power,
        (Unknown(1.7, 1), 400, Place(0.28, 0.03)),
        0.01,
        "logs",
    ),
    "road congestion": Model(
        lambda xp, free, delay, power: free * (1 + delay * (LOAD / 1500) ** power),
        (240, Unknown(0.4, 1), 4),
        0.1,
        "absolute",
    ),
}

LEAST_SQUARES = [name for name, model in MODELS.items() if model.kind != "absolute"]
