"""Writes noisy searches midway with the installed release: `python write_noisy.py FOLDER`."""

import contextlib
import sys
from pathlib import Path

import numpy as np

import barycenter_jax as bj

X0, PAID = [2.0, -1.0], 150
KINDS = {"unsaid": {}, "stochastic": {"stochastic": True}}


def mean(x):
    return np.sum((np.asarray(x) - 1) ** 2, axis=-1)


def search(path, kind, values, max_evals, stop=None):
    def fun(x, key=None):
        if len(values) == stop:
            raise KeyboardInterrupt
        values.append(np.random.default_rng(len(values)).normal(mean(x), 0.3))
        return values[-1]

    return bj.minimize_blackbox(
        fun, X0, max_evals=max_evals, checkpoint=path, **KINDS[kind]
    )


def asked(state, rounds):
    method, random = bj.adaptive(), np.random.default_rng(rounds)
    for _ in range(rounds):
        points, state = method.ask(state)
        state = method.tell(state, points, random.normal(mean(points), 0.3))
    return state


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    bj.save(folder / "state", asked(bj.adaptive().init(0, np.float32(X0)), 20))
    for kind in KINDS:
        with contextlib.suppress(KeyboardInterrupt):
            search(folder / kind, kind, [], 2 * PAID, PAID)
