"""NIST's Statistical Reference Datasets for nonlinear regression, each from its two starts.

`nist.json` has their data and certified values, which are in the public domain. Each model is
a function of the predictors and then the parameters.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy import pi

from benchmarks.fits.problems import Problem

CERTIFIED = json.loads(Path(__file__).with_suffix(".json").read_text())


def _either(name: str) -> Callable[[Any], Any]:
    """The function of that name, from NumPy or from JAX as its argument is."""
    return lambda x: getattr(x.__array_namespace__(), name)(x)


atan, cos, exp, sin = map(_either, ("atan", "cos", "exp", "sin"))


def _rise(t: Any, a: Any, b: Any) -> Any:
    return a * (1 - exp(-b * t))


def _chwirut(t: Any, a: Any, b: Any, c: Any) -> Any:
    return exp(-a * t) / (b + c * t)


def _enso(t: Any, level: Any, *p: Any) -> Any:
    waves = (12, *p[:2]), p[2:5], p[5:]
    return level + sum(
        a * cos(2 * pi * t / n) + b * sin(2 * pi * t / n) for n, a, b in waves
    )


def _gauss(t: Any, a: Any, b: Any, *p: Any) -> Any:
    return a * exp(-b * t) + sum(
        h * exp(-(((t - c) / w) ** 2)) for h, c, w in (p[:3], p[3:])
    )


def _lanczos(t: Any, *p: Any) -> Any:
    return sum(a * exp(-b * t) for a, b in zip(p[::2], p[1::2], strict=True))


def _polynomial(t: Any, factors: tuple[Any, ...]) -> Any:
    return functools.reduce(lambda value, factor: value * t + factor, factors[::-1])


def _rational(t: Any, *p: Any) -> Any:
    above, below = p[: len(p) // 2 + 1], (1, *p[len(p) // 2 + 1 :])
    return _polynomial(t, above) / _polynomial(t, below)


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda t, a, b, c: a * (b + t) ** (-1 / c),
    "DanWood": lambda t, a, b: a * t**b,
    "ENSO": _enso,
    "Eckerle4": lambda t, a, b, c: a / b * exp(-(((t - c) / b) ** 2) / 2),
    "MGH09": lambda t, a, b, c, d: a * (t**2 + t * b) / (t**2 + t * c + d),
    "MGH10": lambda t, a, b, c: a * exp(b / (t + c)),
    "MGH17": lambda t, a, b, c, d, e: a + b * exp(-t * d) + c * exp(-t * e),
    "Misra1b": lambda t, a, b: a * (1 - (1 + b * t / 2) ** -2),
    "Misra1c": lambda t, a, b: a * (1 - (1 + 2 * b * t) ** -0.5),
    "Misra1d": lambda t, a, b: a * b * t / (1 + b * t),
    "Nelson": lambda t, u, a, b, c: a - b * t * exp(-c * u),
    "Rat42": lambda t, a, b, c: a / (1 + exp(b - c * t)),
    "Rat43": lambda t, a, b, c, d: a / (1 + exp(b - c * t)) ** (1 / d),
    "Roszman1": lambda t, a, b, c, d: a - b * t - atan(c / (t - d)) / pi,
    **dict.fromkeys(["BoxBOD", "Misra1a"], _rise),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], _chwirut),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _gauss),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _lanczos),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
}


def _residuals(name: str) -> Callable[[np.ndarray], np.ndarray]:
    response, *predictors = np.array(CERTIFIED[name]["data"])
    response = np.log(response) if name == "Nelson" else response
    return lambda x: MODELS[name](*predictors, *x) - response


def problems() -> list[Problem]:
    return [
        Problem(name, _residuals(name), np.array(start), certified["least"])
        for name, certified in CERTIFIED.items()
        for start in certified["starts"]
    ]
