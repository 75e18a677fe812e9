"""Writes fits midway with the installed release: `python write_fits.py FOLDER`.

Under constraints or noise, format 5 was written from the sum of the residuals' squares.
"""

import contextlib
import sys
from pathlib import Path

import numpy as np

import barycenter_jax as bj

CENTRE, PAID = np.array([1.0, 2.0]), 30
KINDS = {"limited": {"constraints": lambda x: x[0] + x[1] - 1}, "noisy": {}}


def search(path, kind, calls, stop=None):
    def residuals(x):
        if len(calls) == stop:
            raise KeyboardInterrupt
        calls.append(x)
        noise = np.random.default_rng(len(calls)).normal(0, 0.01, 2)
        return x - CENTRE + noise * (kind == "noisy")

    method = bj.adaptive(noisy=True) if kind == "noisy" else None
    options = {"method": method, "max_evals": 400, "checkpoint": path} | KINDS[kind]
    return bj.minimize_blackbox(residuals, [-1.0, -1.0], residuals=True, **options)


if __name__ == "__main__":
    for kind in KINDS:
        with contextlib.suppress(KeyboardInterrupt):
            search(Path(sys.argv[1]) / kind, kind, [], PAID)
