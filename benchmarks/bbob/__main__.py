"""COCO bbob: the share of targets reached, beside pycma, evosax and SciPy.

python -m benchmarks.bbob [--instances FIRST LAST] [--dimensions D ...] [--run SOLVER ...]

Without --run, it reports the stored runs.
"""

import argparse
import functools
import itertools
from typing import Any

import numpy as np

import barycenter_jax as bj
from benchmarks import common
from benchmarks.bbob import cache
from benchmarks.bbob.peers import PEERS, with_restarts
from benchmarks.bbob.trial import BOX, EVALUATIONS_PER_DIMENSION, SIGMA, TARGETS, Trial

# Each of our methods, and the peer that it is held against.
RIVALS = {"adaptive": "IPOP-CMA-ES", "adaptive surrogate": "lq-CMA-ES"}
BUDGETS = 100, 1000


def ours(trial: Trial, **options: Any) -> None:
    bj.minimize_blackbox(
        trial,
        trial.start(),
        key=trial.seed + trial.starts,
        max_evals=trial.budget,
        **options,
    )


OURS = {
    "adaptive": functools.partial(ours, method=bj.adaptive(sigma=SIGMA)),
    "adaptive no sigma": functools.partial(ours, method=bj.adaptive()),
    "adaptive in the box": functools.partial(ours, method=bj.adaptive(), bounds=BOX),
    "black box in the box": functools.partial(ours, bounds=BOX),
    "adaptive surrogate": functools.partial(
        ours, method=bj.adaptive(sigma=SIGMA, surrogate=True)
    ),
}
SOLVERS = OURS | PEERS


def shares(hits: np.ndarray, evaluations: float) -> np.ndarray:
    """The share of targets reached, for each function and instance."""
    return np.mean((hits > 0) & (hits <= evaluations), axis=-1)


def report(hits: dict[int, dict[str, np.ndarray]]) -> None:
    for budget in BUDGETS:
        runs = {
            d: {n: shares(h, budget * d) for n, h in found.items()}
            for d, found in hits.items()
        }
        rows = [
            [n, *(common.score(r[n]) if n in r else "" for r in runs.values())]
            for n in SOLVERS
        ]
        for name, rival in RIVALS.items():
            behind = {
                d: np.flatnonzero(r[name].mean(axis=1) < r[rival].mean(axis=1) - 0.05)
                + 1
                for d, r in runs.items()
                if name in r and rival in r
            }
            lists = (" ".join(map(str, behind.get(d, []))) for d in runs)
            rows.append([f"functions where {name} is 0.05 behind {rival}", *lists])
        common.table([f"{budget} d evaluations", *(f"{d}-D" for d in hits)], rows)


def draw(hits: dict[int, dict[str, np.ndarray]]) -> None:
    canvas, axes = common.figure(len(hits), sharey=True, squeeze=False)
    budgets = np.geomspace(1, EVALUATIONS_PER_DIMENSION, 100)
    for ax, (d, found) in zip(axes[0], hits.items(), strict=True):
        for name, runs in found.items():
            curve = [shares(runs, budget * d).mean() for budget in budgets]
            style = {
                "color": f"C{list(SOLVERS).index(name)}",
                "linestyle": "-" if name in OURS else "--",
                "linewidth": 2 if name in OURS else 1,
            }
            ax.semilogx(budgets, curve, label=name, **style)
        ax.set(title=f"{d}-D", xlabel="evaluations / dimension")
    axes[0, 0].set_ylabel(f"share of {len(TARGETS)} targets reached")
    lines = {line.get_label(): line for ax in axes[0] for line in ax.lines}
    canvas.legend(handles=lines.values(), loc="outside lower center", ncols=5)
    common.save(canvas, "bbob.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, nargs=2, default=(6, 10))
    parser.add_argument("--dimensions", type=int, nargs="+", default=(2, 5, 10, 20))
    parser.add_argument("--run", nargs="+", default=[], choices=list(SOLVERS))
    options = parser.parse_args()
    instances = range(options.instances[0], options.instances[1] + 1)
    for d, name in itertools.product(options.dimensions, options.run):
        cache.fill(name, functools.partial(with_restarts, SOLVERS[name]), d, instances)
    if not options.run:
        hits = {
            d: {
                name: runs
                for name in SOLVERS
                if (runs := cache.read(name, d, instances)) is not None
            }
            for d in options.dimensions
        }
        report(hits)
        draw(hits)


if __name__ == "__main__":
    main()
