"""Writes wide searches with the installed release: `python write_wide.py FOLDER`."""

import contextlib
import sys
from pathlib import Path

import numpy as np

import barycenter_jax as bj

PAID = 90
# For each kind, the dimension, the noise and the options.
KINDS = {
    "exact": (202, 0, {}),
    "limited": (101, 0, {"constraints": lambda x: x[0] - 0.5}),
    "noisy": (32, 0.1, {"method": bj.adaptive(noisy=True)}),
}


def mean(x):
    return np.mean((x - 1) ** 2)


def search(path, kind, points, max_evals, stop=None):
    d, noise, options = KINDS[kind]

    def fun(x):
        if len(points) == stop:
            raise KeyboardInterrupt
        points.append(x)
        return np.random.default_rng(len(points)).normal(mean(x), noise)

    return bj.minimize_blackbox(
        fun, np.zeros(d), max_evals=max_evals, checkpoint=path, **options
    )


if __name__ == "__main__":
    for kind in KINDS:
        with contextlib.suppress(KeyboardInterrupt):
            search(Path(sys.argv[1]) / kind, kind, [], 2 * PAID, PAID)
