"""COCO bbob: the share of targets reached, beside pycma, evosax and SciPy.

python -m benchmarks.bbob [--instances FIRST LAST] [--dimensions D ...] [--cached]
"""

import argparse
import functools

import numpy as np

import barycenter_jax as bj
from benchmarks import common
from benchmarks.bbob import cache
from benchmarks.bbob.peers import PEERS, with_restarts
from benchmarks.bbob.trial import EVALUATIONS_PER_DIMENSION, SIGMA, TARGETS, Trial

# Each of our methods, and the peer that it is held against.
RIVALS = {"adaptive": "IPOP-CMA-ES", "adaptive surrogate": "lq-CMA-ES"}
MODELLED = {"adaptive surrogate", "lq-CMA-ES"}
BUDGETS = 100, 1000


def ours(surrogate: bool, trial: Trial) -> None:
    bj.minimize_blackbox(
        trial,
        trial.start(),
        method=bj.adaptive(sigma=SIGMA, surrogate=surrogate),
        key=trial.seed + trial.starts,
        max_evals=trial.budget,
    )


SOLVERS = {name: functools.partial(ours, name in MODELLED) for name in RIVALS} | PEERS


def shares(hits: np.ndarray, evaluations: float) -> np.ndarray:
    """The share of targets reached, for each function and instance."""
    return np.mean((hits > 0) & (hits <= evaluations), axis=-1)


def score(runs: np.ndarray, sign: str = "") -> str:
    """The mean, and its standard error over instances with the functions fixed."""
    error = np.sqrt(runs.var(axis=1, ddof=1).sum() / runs.shape[1]) / len(runs)
    return f"{runs.mean():{sign}.3f} ± {error:.3f}"


def report(hits: dict[int, dict[str, np.ndarray]]) -> None:
    for budget in BUDGETS:
        runs = {
            d: {n: shares(h, budget * d) for n, h in found.items()}
            for d, found in hits.items()
        }
        rows = [
            [n, *(score(r[n]) if n in r else "" for r in runs.values())]
            for n in SOLVERS
        ]
        for name, rival in RIVALS.items():
            leads = {}
            for d, r in runs.items():
                if name in r and rival in r:
                    shared = min(r[name].shape[1], r[rival].shape[1])
                    leads[d] = r[name][:, :shared] - r[rival][:, :shared]
            rows.append(
                [
                    f"{name} less {rival}",
                    *(score(leads[d], "+") if d in leads else "" for d in runs),
                ]
            )
            behind = {
                d: np.flatnonzero(lead.mean(axis=1) < -0.05) + 1
                for d, lead in leads.items()
            }
            rows.append(
                [
                    "functions where it is 0.05 behind",
                    *(" ".join(map(str, behind.get(d, []))) for d in runs),
                ]
            )
        common.table([f"{budget} d evaluations", *(f"{d}-D" for d in hits)], rows)


def draw(hits: dict[int, dict[str, np.ndarray]]) -> None:
    canvas, axes = common.figure(len(hits), sharey=True, squeeze=False)
    budgets = np.geomspace(1, EVALUATIONS_PER_DIMENSION, 100)
    for ax, (d, found) in zip(axes[0], hits.items(), strict=True):
        for name, runs in found.items():
            curve = [shares(runs, budget * d).mean() for budget in budgets]
            style = {
                "color": f"C{list(SOLVERS).index(name)}",
                "linewidth": 2.2 if name in RIVALS else 1,
            }
            ax.semilogx(budgets, curve, label=name, **style)
        ax.set(title=f"{d}-D", xlabel="evaluations / dimension")
    axes[0, 0].set_ylabel(f"share of {len(TARGETS)} targets reached")
    canvas.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7
    )
    common.save(canvas, "bbob.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, nargs=2, default=(6, 15))
    parser.add_argument("--dimensions", type=int, nargs="+", default=(2, 5, 10, 20))
    parser.add_argument(
        "--cached", action="store_true", help="run nothing; report the last runs"
    )
    options = parser.parse_args()
    instances = range(options.instances[0], options.instances[1] + 1)
    hits: dict[int, dict[str, np.ndarray]] = {d: {} for d in options.dimensions}
    for d, found in hits.items():
        for name, solver in SOLVERS.items():
            if d > 10 and name in MODELLED:
                continue
            if not options.cached:
                run = functools.partial(with_restarts, solver)
                cache.fill(name, run, d, instances, again=name in RIVALS)
            if (runs := cache.read(name, d, instances)) is not None:
                found[name] = runs
                if runs.shape[1] < len(instances):
                    print(
                        f"{name} in {d}-D has only the first {runs.shape[1]} instances."
                    )
    report(hits)
    draw(hits)


if __name__ == "__main__":
    main()
