"""The demo's last part: a real job, many fits with their errors."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.drivers.compiled import minimize_many
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.search.result import Result

_SECONDS = np.linspace(0, 0.02, 40)
_NOISE = 15.0
_MOST_DRAWN = 40  # error bars


class Decays(NamedTuple):
    rates: np.ndarray  # the true ones
    signals: np.ndarray
    fits: Result

    @property
    def pulls(self) -> np.ndarray:
        return np.asarray((self.fits.x["rate"] - self.rates) / self.fits.std["rate"])


def _residuals(p: dict[str, jax.Array], signal: jax.Array) -> jax.Array:
    return p["height"] * jnp.exp(-p["rate"] * _SECONDS) - signal


def run(count: int, seed: int) -> Decays:
    print(f"\nA decay is fitted to each of {count} noisy signals, with error bars.")
    random, start = np.random.default_rng(seed % 2**64), time.perf_counter()
    rates = random.uniform(100, 400, count)
    signals = random.normal(800 * np.exp(-rates[:, None] * _SECONDS), _NOISE)
    fits = minimize_many(
        _residuals,
        {"height": 500.0, "rate": 50.0},
        x0_axes=None,
        args=(signals,),
        in_axes=0,
        method=adaptive(restarts=0),
        errors="squares",
        residuals=True,
    )
    decays = Decays(rates, signals, fits)
    covered = np.mean(np.abs(decays.pulls) < 1)
    print(f"{fits}\nThat took {time.perf_counter() - start:.1f} s, with compiling.")
    print(
        f"One error covers the true rate in {covered:.1%} of them, where 68% is right."
    )
    return decays


def draw(axes: Any, decays: Decays) -> None:
    curves, bars, pulls = axes
    (rates, signals, fits), shown = decays, slice(_MOST_DRAWN)
    for k, signal in enumerate(signals[:3]):
        fitted = fits.x["height"][k] * np.exp(-fits.x["rate"][k] * _SECONDS)
        curves.plot(1e3 * _SECONDS, signal, f"C{k}.", 1e3 * _SECONDS, fitted, f"C{k}")
    curves.set(title="three of the fits", xlabel="milliseconds", ylabel="signal")
    misses = fits.x["rate"][shown] - rates[shown]
    bars.errorbar(rates[shown], misses, fits.std["rate"][shown], fmt=".")
    bars.axhline(0, color="k", linewidth=1)
    bars.set(title="error bars", xlabel="true rate, per second", ylabel="fit - truth")
    edges = np.linspace(-4, 4, 33)
    pulls.hist(decays.pulls, edges, density=True)
    pulls.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k")
    pulls.set(title="all fits, and a normal density", xlabel="(fit - truth) / error")
