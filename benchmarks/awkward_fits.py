"""Error bars on awkward fits, each over 200 data sets. Such errors get float64.

They are judged by the exact Hessian in float64, or by the scatter of the answers where there
is none.

python -m benchmarks.awkward_fits [--seed N] [--restarts N]
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import barycenter_jax as bj
from benchmarks import common

DATA_SETS, FACTOR = 200, 1.5
X = np.linspace(0, 1, 50)


class Fit(NamedTuple):
    name: str
    loss: Callable  # of the parameters and one data set
    guess: list[float]
    data: np.ndarray
    errors: str
    bounds: Any = None
    has_kinks: bool = False
    has_hessian: bool = True

    def rise(self, values: np.ndarray) -> np.ndarray:
        if self.errors == "squares":
            return values / (self.data.shape[1] - len(self.guess))
        return np.full_like(values, {"nll": 0.5, "chi2": 1}[self.errors])


def exact(fit: Fit, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The errors at the minima next to those points, and the minima, by Newton's method."""
    with jax.enable_x64():
        x, data = np.array(points, float), np.array(fit.data, float)
        slopes, hessians = (
            jax.jit(jax.vmap(f(fit.loss))) for f in (jax.grad, jax.hessian)
        )
        for _ in range(0 if fit.has_kinks else 6):
            x = (
                x
                - np.linalg.solve(
                    hessians(x, data), np.asarray(slopes(x, data))[..., None]
                )[..., 0]
            )
        variances = np.diagonal(np.linalg.inv(hessians(x, data)), 0, 1, 2)
        rises = fit.rise(np.asarray(jax.vmap(fit.loss)(x, data)))
    with np.errstate(invalid="ignore"):
        return np.sqrt(2 * rises[:, None] * variances), x


def beside_a_bound(name: str, model: Callable, truth: list[float], random: Any) -> Fit:
    """The last parameter's minimum lies 0 to 3 errors above its bound."""
    data = np.float32(
        np.asarray(model(np.array(truth)))
        + 0.1 * random.normal(size=(DATA_SETS, len(X)))
    )
    fit = Fit(
        name,
        lambda p, y: jnp.sum((model(p) - y) ** 2),
        [2 * t for t in truth],
        data,
        "squares",
    )
    std, minima = exact(fit, np.tile(truth, (DATA_SETS, 1)))
    lower = np.full_like(minima, -np.inf)
    lower[:, -1] = minima[:, -1] - 3 * random.random(DATA_SETS) ** 2 * std[:, -1]
    return fit._replace(bounds=(lower, np.inf))


def peak(p: Any) -> Any:
    return p[0] * jnp.exp(-(((X - p[1]) / p[2]) ** 2) / 2) + p[3]


def counting(p: Any, n: Any, background: float) -> Any:
    """A signal in three bins, each with a background that a side band measures."""
    signal, side = background**0.5 * np.array([0.3, 1, 0.5]), 40
    mean = jnp.concatenate([p[0] * signal + p[1:] * background, side * p[1:]])
    return jnp.sum(mean - n * jnp.log(mean) + gammaln(n + 1))


def fits(random: Any) -> Iterator[Fit]:
    yield beside_a_bound(
        "a line, beside a bound", lambda p: p[0] + p[1] * (X + 3), [1, 0.7], random
    )
    yield beside_a_bound(
        "a decay, beside a bound",
        lambda p: p[0] * jnp.exp(-p[1] * X) + p[2],
        [3, 4, 0.5],
        random,
    )

    def poisson(p: Any, n: Any) -> Any:
        return jnp.sum(peak(p) - n * jnp.log(peak(p)))

    for counts in 1e2, 1e3, 1e4, 1e5, 1e7:
        data = random.poisson(
            peak(np.array([counts, 0.5, 0.1, counts / 3])), (DATA_SETS, len(X))
        )
        yield Fit(
            f"a peak of {counts:.0e} counts",
            poisson,
            [0.8 * counts, 0.47, 0.12, counts / 2],
            np.float32(data),
            "nll",
        )

    def broken(p: Any) -> Any:
        return p[0] + p[1] * X + p[2] * jnp.maximum(X - p[3], 0)

    for noise in 0.05, 0.4:
        data = np.float32(
            np.asarray(broken([1, 2, 12, 0.55]))
            + noise * random.normal(size=(DATA_SETS, len(X)))
        )
        yield Fit(
            f"a breakpoint, noise {noise}",
            lambda p, y: jnp.sum((broken(p) - y) ** 2),
            [0, 1, 8, 0.5],
            data,
            "squares",
            has_kinks=True,
        )
    for count in 100, 300, 1000:
        t = np.linspace(0, 2, count)
        data = np.float32(3 - t + random.laplace(size=(DATA_SETS, count)))
        yield Fit(
            f"absolute deviations of {count}",
            lambda p, y, t=t: jnp.abs(p[0] + p[1] * t - y).sum(),
            [1, 1],
            data,
            "nll",
            has_hessian=False,
        )
    yield Fit(
        "a median of 200",
        lambda p, y: jnp.abs(p[0] - y).sum(),
        [1],
        np.float32(3 + random.laplace(size=(DATA_SETS, 200))),
        "nll",
        has_hessian=False,
    )
    for background in 50, 2000, 50_000:
        mean = [
            *(background + 20 * background**0.5 * np.array([0.3, 1, 0.5])),
            40,
            40,
            40,
        ]
        yield Fit(
            f"nuisances, background {background}",
            lambda p, n, b=background: counting(p, n, b),
            [5, 1, 1, 1],
            np.float32(random.poisson(mean, (DATA_SETS, 6))),
            "nll",
            ([-300, 1e-6, 1e-6, 1e-6], [300, 10, 10, 10]),
        )


def row(fit: Fit, method: bj.Method) -> list[Any]:
    options = {"observations": fit.data.shape[1]} if fit.errors == "squares" else {}
    found = bj.minimize_many(
        fit.loss,
        np.float32(fit.guess),
        x0_axes=None,
        args=(fit.data,),
        in_axes=0,
        method=method,
        bounds=fit.bounds,
        errors=fit.errors,
        **options,
    )
    x, std = np.asarray(found.x, float), np.asarray(found.std)
    right, minima = exact(fit, x) if fit.has_hessian else (x.std(axis=0), x)
    finite, ratios = np.isfinite(std), std / right
    shares = (
        np.mean(finite),
        np.mean((ratios > FACTOR) | (ratios < 1 / FACTOR), where=finite)
        if finite.any()
        else 0,
        np.mean(abs(x - minima) > right, where=finite) if finite.any() else 0,
        np.mean(np.isinf(std)),
    )
    return [fit.name, *(f"{share:.1%}" for share in shares)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--restarts", type=int, default=0)
    options = parser.parse_args()
    method = bj.adaptive(restarts=options.restarts)
    header = (
        "of all errors",
        "finite",
        "of those, off by 1.5",
        "or x by an error",
        "inf",
    )
    common.table(
        header, (row(fit, method) for fit in fits(np.random.default_rng(options.seed)))
    )
