"""`barycenter-jax demo`: both methods on the paper's three functions."""

import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.cli import output
from barycenter_jax.drivers.compiled import minimize_many
from barycenter_jax.problems import EXPERIMENTS

_LONG_BUDGET = 1000
_ROW = "{:<21}{:<10}{:>6}{:>10}{:>10}{:>10}{:>15}"


def _numbered(x: jax.Array, index: jax.Array) -> jax.Array:
    """All three functions in one, so that `adaptive` compiles once."""
    return jax.lax.switch(index, [e.fun for e in EXPERIMENTS.values()], x)


def run(searches: int, seed: int, out: Path) -> int:
    print(
        f"{searches} searches each on {output.device_name()}: f at the final estimate."
    )
    print(
        "classic has the paper's settings, and adaptive none. Rates leave out compiling.\n"
    )
    print(
        _ROW.format(
            "function", "method", "evals", "10%", "median", "90%", "evaluations/s"
        )
    )
    finals: dict[str, dict[str, np.ndarray]] = {}
    for index, (name, experiment) in enumerate(EXPERIMENTS.items()):
        starts = jnp.tile(jnp.array(experiment.x0, float), (searches, 1))
        for label, method, budget in (
            ("classic", experiment.method, experiment.max_evals),
            ("adaptive", None, experiment.max_evals),
            ("adaptive", None, _LONG_BUDGET),
        ):
            options: dict[str, Any] = {"method": method, "key": seed, "args": (index,)}
            jax.block_until_ready(
                minimize_many(_numbered, starts, max_evals=1, **options)
            )
            start = time.perf_counter()
            result = minimize_many(_numbered, starts, max_evals=budget, **options)
            rate = np.sum(np.asarray(result.nfev), dtype=float) / (
                time.perf_counter() - start
            )
            values = np.asarray(jax.jit(jax.vmap(experiment.fun))(result.estimate))
            finals.setdefault(name, {})[f"{label}, {budget} evaluations"] = values
            quantiles = (f"{q:.3g}" for q in np.quantile(values, [0.1, 0.5, 0.9]))
            print(
                _ROW.format(name, label, budget, *quantiles, f"{rate:,.0f}"), flush=True
            )
    try:
        _draw(finals, out)
        print(f"\nSaved {out}")
    except ModuleNotFoundError as error:
        print(f"\nNo picture was saved. {error}")
    return 0


def _draw(finals: dict[str, dict[str, np.ndarray]], out: Path) -> None:
    canvas, axes = output.figure(len(finals), width=4, sharey=True)
    for ax, (name, runs) in zip(axes, finals.items(), strict=True):
        for label, values in runs.items():
            ax.ecdf(np.maximum(values, 1e-12), label=label)
        ax.set(title=name, xscale="log", xlabel="f at the final estimate, from 1e-12")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False)
    axes[0].set_ylabel("share of searches at or below")
    output.save(canvas, out)
