"""First calls in new processes, which are mostly spent compiling; and a repeated short one.

python -m benchmarks.first_run [OTHER_CHECKOUT] [--fusions]
"""

import argparse
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import barycenter_jax as bj
from barycenter_jax.drivers.compiled import direct
from benchmarks import common

SETUP = """
import jax, numpy as np, barycenter_jax as bj
from barycenter_jax.problems import rosenbrock
import optuna
from barycenter_jax.integrations.optuna import BarycenterSampler
from scipy.optimize import rosen
optuna.logging.disable_default_handler()
study = optuna.create_study(sampler=BarycenterSampler(seed=0))
trial = lambda t: rosen([t.suggest_float(name, -2, 2) for name in "abcde"])
x0, leaves = np.zeros(5, "float32"), [np.ones((4, 4), "float32")] * 500
opt, whole = bj.pseudo_gradient(), [np.concatenate(leaves)]
total = lambda leaves: sum((leaf**2).sum() for leaf in leaves)
step = lambda p: opt.update(None, opt.init(p), p, value_fn=total)
short = lambda: bj.minimize(rosenbrock, x0, max_evals=100).fun.block_until_ready()
"""
CALLS = {
    "minimize, restarts=0": "bj.minimize(rosenbrock, x0, method=bj.adaptive(restarts=0))",
    "minimize": "bj.minimize(rosenbrock, x0)",
    "minimize with classic": "bj.minimize(rosenbrock, x0, method=bj.classic())",
    "1000 black-box evaluations": "bj.minimize_blackbox(rosen, x0, max_evals=1000)",
    "an Optuna study's first two trials": "study.optimize(trial, 2)",
    "pseudo_gradient, 500 leaves": "step(leaves)",
    "the same as one array": "step(whole)",
    "that model's loss alone, under jit": "jax.jit(total)(leaves)",
    "1000 more short calls of minimize": "[short() for _ in range(1000)]",
}


def times(checkouts: list[Path]) -> None:
    def row(name: str, call: str) -> list[object]:
        setup = SETUP + "short()\n" * ("short" in call)
        runs = [
            [common.first_call(setup, call, c)[0] for c in checkouts] for _ in range(3)
        ]
        seconds = np.median(runs, axis=0)
        return [name, *seconds, *(seconds[0] / seconds[1:])]

    others = ["the other", "ratio"] * (len(checkouts) - 1)
    header = ["seconds, median of 3", "this checkout", *others]
    common.table(header, (row(*case) for case in CALLS.items()))


def fusions() -> None:
    """Compiling takes about the same time for each."""
    columns = []
    for lead, driver in ((), bj.minimize), ((1000,), bj.minimize_many):
        with mock.patch.object(direct, "_cache", return_value=(made := [])):
            jax.block_until_ready(driver(bj.problems.rosenbrock, np.zeros((*lead, 5))))
        compiled = {
            getattr(k, "name", k).lower(): f for k, f in made[0].compiled.items()
        }
        columns.append(
            [f.result().as_text().count(" fusion(") for f in compiled.values()]
        )
    common.table(
        ["fusions in 5-D", "one search", "1000"], zip(compiled, *columns, strict=True)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "other", nargs="?", type=Path, help="a checkout to compare with"
    )
    parser.add_argument("--fusions", action="store_true", help="count those instead")
    options = parser.parse_args()
    common.announce()
    fusions() if options.fusions else times(
        [common.ROOT, *filter(None, [options.other])]
    )
