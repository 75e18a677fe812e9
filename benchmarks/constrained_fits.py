"""Fits under constraints: evaluations beside SLSQP's, and how often errors cover the truth.

python -m benchmarks.constrained_fits [--data-sets 2000] [--float32]
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import barycenter_jax as bj
from benchmarks import common

ONCE = bj.adaptive(restarts=0)
PEER_FITS = 100
_AXIS = np.linspace(0, 5, 50)
_SPECTRA = np.exp(-(((_AXIS[:, None] - [1.5, 2.2, 3.1, 3.6]) / 0.7) ** 2))


class Fit(NamedTuple):
    curve: Callable[[Any, Any], Any]  # of the parameters, and NumPy or jax.numpy
    truth: tuple[float, ...]
    guess: tuple[float, ...]
    noise: float
    kind: str  # the option that takes the limit
    limit: Callable[[Any], Any]


def _decay(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * _AXIS) + p[2]


def _doublet(p: Any, xp: Any) -> Any:
    lines = (h * xp.exp(-(((_AXIS - c) / w) ** 2)) for h, c, w in (p[:3], p[3:]))
    return sum(lines)


FITS = {
    "fractions that add up to 1": Fit(
        lambda p, xp: _SPECTRA @ p,
        (0.1, 0.2, 0.3, 0.4),
        (0.3,) * 4,
        0.01,
        "equalities",
        lambda p: p.sum() - 1,
    ),
    "the same, times a free scale": Fit(
        lambda p, xp: p[4] * (_SPECTRA @ p[:4]),
        (0.1, 0.2, 0.3, 0.4, 700),
        (0.25, 0.25, 0.25, 0.25, 500),
        7,
        "equalities",
        lambda p: p[:4].sum() - 1,
    ),
    "a decay of known area": Fit(
        _decay,
        (3, 0.8, 0.5),
        (2, 0.5, 0.3),
        0.02,
        "equalities",
        lambda p: p[0] / p[1] - 3.75,
    ),
    "a doublet with areas of 2 to 1": Fit(
        _doublet,
        (4, 2, 0.5, 2.5, 3, 0.4),
        (3, 1.9, 0.6, 3, 3.1, 0.5),
        0.05,
        "equalities",
        lambda p: p[0] * p[2] - 2 * p[3] * p[5],
    ),
    "a decay, held far from its free fit": Fit(
        _decay, (3, 0.8, 0.5), (2, 0.5, 0.3), 0.02, "constraints", lambda p: p @ p - 7
    ),
    "a decay, never held": Fit(
        _decay,
        (3, 0.8, 0.5),
        (2, 0.5, 0.3),
        0.02,
        "constraints",
        lambda p: p[0] * p[1] - 100,
    ),
}


def simulated(fit: Fit, count: int, seed: int = 0) -> np.ndarray:
    curve = fit.curve(np.array(fit.truth), np)
    return np.random.default_rng(seed).normal(curve, fit.noise, (count, len(curve)))


def solve(
    fit: Fit,
    data: np.ndarray,
    dtype: Any,
    *,
    residuals: bool = True,
    is_free: bool = False,
) -> bj.Result:
    def misses(p: Any, row: Any) -> Any:
        found = (fit.curve(p, jnp) - row) / fit.noise
        return found if residuals else found @ found

    limits: Any = {} if is_free else {fit.kind: lambda p, _: fit.limit(p)}
    return bj.minimize_many(
        misses,
        np.array(fit.guess, dtype),
        x0_axes=None,
        args=(data.astype(dtype),),
        in_axes=0,
        method=ONCE,
        residuals=residuals,
        errors="chi2",
        **limits,
    )


def slsqp(fit: Fit, row: np.ndarray) -> Any:
    """It gets the parameters in units of the guess, and a sum that starts at 1, as it needs."""
    guess = np.array(fit.guess)

    def squares(u: np.ndarray) -> float:
        return np.sum((fit.curve(u * guess, np) - row) ** 2) / fit.noise**2

    first, kind = squares(0 * guess + 1), "eq" if fit.kind == "equalities" else "ineq"
    limit = {"type": kind, "fun": lambda u: -fit.limit(u * guess)}
    found = optimize.minimize(
        lambda u: squares(u) / first,
        0 * guess + 1,
        method="SLSQP",
        constraints=limit,
        tol=1e-6 / first,
    )
    return found.nfev, found.fun * first


def covered(fit: Fit, found: bj.Result) -> str:
    if fit.kind != "equalities":
        return ""
    return f"{np.mean(np.abs(found.x - np.array(fit.truth)) < found.std):.1%}"


def rows(options: argparse.Namespace) -> Any:
    for name, fit in FITS.items():
        data = simulated(fit, options.data_sets)
        ours, free = (solve(fit, data, options.dtype, is_free=f) for f in (False, True))
        scalar = solve(fit, data, options.dtype, residuals=False)
        counts, least = np.array([slsqp(fit, row) for row in data[:PEER_FITS]]).T
        is_down = np.asarray(ours.fun[:PEER_FITS]) < (1 + 1e-3) * least
        yield [
            name,
            f"{np.mean(ours.converged):.1%}",
            f"{is_down.mean():.0%}",
            *(f"{np.mean(x):.0f}" for x in (ours.nfev, free.nfev, counts)),
            covered(fit, ours),
            covered(fit, scalar),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=2000)
    common.add_precision(parser)
    header = [
        "",
        "converged",
        "as low as SLSQP",
        "evaluations",
        "free",
        "SLSQP",
        "covered",
        "from the sum",
    ]
    common.table(header, rows(parser.parse_args()))
