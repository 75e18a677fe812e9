"""`barycenter-jax paper`: the paper's six figures, each from a median run."""

from pathlib import Path

import jax
import numpy as np

from barycenter_jax.cli import landscape, output
from barycenter_jax.drivers.compiled import minimize_many
from barycenter_jax.problems import EXPERIMENTS, Experiment
from barycenter_jax.search.result import Result

_RUNS = 1001


def median_run(experiment: Experiment, seed: int) -> Result:
    """The run whose value at the final estimate is the median of many."""
    runs = minimize_many(
        experiment.fun,
        np.tile(experiment.x0, (_RUNS, 1)),
        method=experiment.method,
        key=seed,
        max_evals=experiment.max_evals,
        history=True,
    )
    middle = np.argsort(jax.vmap(experiment.fun)(runs.estimate))[_RUNS // 2]
    return jax.tree.map(lambda x: np.asarray(x)[middle], runs)


def run(out: Path, seed: int) -> int:
    from barycenter_jax import plots

    output.check_folder(out)
    for name, experiment in EXPERIMENTS.items():
        result = median_run(experiment, seed)
        for kind, plot in ("values", plots.plot_values), ("path", plots.plot_path):
            canvas, ax = output.figure()
            plot(result, experiment.fun, ax=ax).set_title(
                f"{name}: median of {_RUNS} runs"
            )
            if kind == "path":
                landscape.mark(ax, name)
                ax.legend()
            path = out / f"{name.replace(' ', '-')}-{kind}.png"
            output.save(canvas, path)
            print(f"Saved {path}")
    return 0
