"""`barycenter-jax demo`: both methods on the paper's three functions, noise, and many fits."""

import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.cli import fits, landscape, noise, output
from barycenter_jax.drivers.compiled import minimize_many
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.problems import EXPERIMENTS

_LONG_BUDGET = 1000
# The starts are scattered, since the first descent of `adaptive` draws nothing at random.
_SCATTER = 0.3
_BYTES_PER_SEARCH = 500  # ten runs' results, and their copies
_MOST_FITS = 100_000
_MOST_NOISY = 500
_RIPPLED = "perturbed quadratic"  # whose ripples are best taken for noise
_MOST_DRAWN = 500  # estimates on a map
_ROW = "{:<21}{:<11}{:>5}{:>10}{:>10}{:>10}{:>10}"
# The estimates and their values, by problem and method.
_Finals = dict[str, dict[str, tuple[np.ndarray, np.ndarray]]]


def _numbered(x: jax.Array, index: jax.Array) -> jax.Array:
    """All three functions in one, so that they share what is compiled."""
    return jax.lax.switch(index, [e.fun for e in EXPERIMENTS.values()], x)


_values = jax.jit(jax.vmap(_numbered, (0, None)))


def run(searches: int, seed: int, out: Path) -> int:
    checks.check_fits("The results", searches * _BYTES_PER_SEARCH, "Lower --searches.")
    output.check_picture(out)
    print(
        f"{searches} searches each on {output.device_name()}: f at the final estimate."
    )
    print(
        "Their starts are scattered. classic has the paper's settings, and adaptive none.\n"
        "Times include compiling.\n"
    )
    print(_ROW.format("function", "method", "evals", "10%", "median", "90%", "seconds"))
    finals: _Finals = {}
    offsets = np.random.default_rng(seed).normal(0, _SCATTER, (searches, 2))
    for index, (name, experiment) in enumerate(EXPERIMENTS.items()):
        starts = jnp.asarray(np.array(experiment.x0) + offsets)
        runs = [
            ("classic", experiment.method, experiment.max_evals),
            ("adaptive", None, experiment.max_evals),
            ("adaptive", None, _LONG_BUDGET),
        ]
        if name == _RIPPLED:
            runs.append(("noisy=True", adaptive(noisy=True), experiment.max_evals))
        for label, method, budget in runs:
            options: dict[str, Any] = {"method": method, "key": seed, "args": (index,)}
            start = time.perf_counter()
            result = minimize_many(_numbered, starts, max_evals=budget, **options)
            jax.block_until_ready(result)
            seconds = time.perf_counter() - start
            values = np.asarray(_values(result.estimate, index))
            finals.setdefault(name, {})[f"{label}, {budget} evaluations"] = (
                np.asarray(result.estimate),
                values,
            )
            quantiles = (f"{q:z.3g}" for q in np.quantile(values, [0.1, 0.5, 0.9]))
            print(
                _ROW.format(name, label, budget, *quantiles, f"{seconds:.1f}"),
                flush=True,
            )
    noise.run(min(searches, _MOST_NOISY), seed)
    decays = fits.run(min(searches, _MOST_FITS), seed)
    try:
        _draw(finals, decays, out)
        print(f"\nSaved {out}")
    except ModuleNotFoundError as error:
        print(f"\nNo picture was saved. {error}")
    return 0


def _draw(finals: _Finals, decays: fits.Decays, out: Path) -> None:
    canvas, (maps, shares, last) = output.figure(len(finals), width=4, rows=3)
    fits.draw(last, decays)
    for above, below, (name, runs) in zip(maps, shares, finals.items(), strict=True):
        landscape.draw(above, name)
        for label, (estimates, values) in runs.items():
            above.plot(*estimates[:_MOST_DRAWN].T, ".", markersize=3, label=label)
            below.ecdf(np.maximum(values, 1e-12))
        landscape.mark(above, name)
        below.set(xscale="log", xlabel="f at the final estimate, from 1e-12")
        above.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.08),
            frameon=False,
            ncols=2,
            fontsize=8,
        )
    maps[0].set_ylabel("final estimates")
    shares[0].set_ylabel("share of searches at or below")
    output.save(canvas, out)
