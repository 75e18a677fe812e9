"""First calls in new processes, compiling included; and repeated short ones.

python -m benchmarks.first_run [OTHER_CHECKOUT]
"""

import argparse
from pathlib import Path

import numpy as np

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
compiled = {"jit": True} if "jit" in bj.minimize.__kwdefaults__ else {}
short = lambda: bj.minimize(rosenbrock, x0, max_evals=100, **compiled).fun.block_until_ready()

def asks_and_tells(method=bj.adaptive()):
    state = method.init(0, x0)
    for _ in range(30):
        points, state = method.ask(state)
        state = method.tell(state, points, rosen(np.asarray(points).T))
    return state

def readme(times=np.linspace(0, 0.02, 40)):
    signals = 800 * np.exp(-np.linspace(100, 400, 1000)[:, None] * times)
    misfit = lambda p, signal: p[0] * jax.numpy.exp(-p[1] * times) - signal
    starts = np.tile([500.0, 50], (1000, 1))
    return bj.minimize_many(misfit, starts, args=signals, in_axes=0, residuals=True)
"""
CALLS = {
    "minimize, restarts=0": "bj.minimize(rosenbrock, x0, method=bj.adaptive(restarts=0))",
    "minimize": "bj.minimize(rosenbrock, x0)",
    "minimize with classic": "bj.minimize(rosenbrock, x0, method=bj.classic())",
    "1000 black-box evaluations": "bj.minimize_blackbox(rosen, x0, max_evals=1000)",
    "30 asks and tells": "asks_and_tells()",
    "20 Optuna trials": "study.optimize(trial, 20)",
    "the README's 1000 decays": "readme()",
    "pseudo_gradient, 500 leaves": "step(leaves)",
    "the same as one array": "step(whole)",
    "that model's loss alone, under jit": "jax.jit(total)(leaves)",
    "1000 more short calls, with jit=True": "[short() for _ in range(1000)]",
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "other", nargs="?", type=Path, help="a checkout to compare with"
    )
    other = parser.parse_args().other
    common.announce()
    times([common.ROOT, *filter(None, [other])])
