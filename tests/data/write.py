"""Writes the sample files with whichever release is installed: `python write.py FOLDER`.

Beside them goes `expected.json`, with what that release reported for each.
"""

import contextlib
import itertools
import json
import sys
from pathlib import Path

import numpy as np

import barycenter_jax as bj

X0 = [-1.2, 1.0]
METHODS = {
    "classic": bj.classic(nu=2, sigma=0.3, momentum=0.5, population=4),
    "complex": bj.classic(nu=2 + 1j, sigma=0.3),
    "adaptive": bj.adaptive(),
    "pooled": bj.adaptive(sigma=0.5, population=2),
    "surrogate": bj.adaptive(surrogate=True),
}
BOUNDS = {"free": None, "boxed": (-3, 4)}
# Whether there is a history, and the evaluation at which the run is interrupted.
ENDS = {"finished": (True, None), "cut": (True, 45), "bare": (False, 45)}
BUDGET = 63


def banana(x, steepness=10.0):
    return steepness * (x[..., 1] - x[..., 0] ** 2) ** 2 + (1 - x[..., 0]) ** 2


def start(method, bounds):
    return METHODS[method].init(0, np.float32(X0), BOUNDS[bounds])


def search(fun, path, method, bounds, end, **options):
    options = {"max_evals": BUDGET, "history": ENDS[end][0], "args": (10.0,)} | options
    return bj.minimize_blackbox(
        fun,
        X0,
        method=METHODS[method],
        bounds=BOUNDS[bounds],
        checkpoint=path,
        **options,
    )


def write_state(path, name, bounds):
    method, state = METHODS[name], start(name, bounds)
    for _ in range(11):
        points, state = method.ask(state)
        state = method.tell(state, points, banana(points))
    bj.save(path, state)
    return {
        "estimate": method.estimate(state).tolist(),
        "next": method.ask(state)[0].tolist(),
    }


def write_checkpoint(path, method, bounds, end):
    values = []

    def fun(x, steepness):
        if len(values) == ENDS[end][1]:
            raise KeyboardInterrupt
        values.append(banana(x, steepness))
        return values[-1]

    with contextlib.suppress(KeyboardInterrupt):
        search(fun, path, method, bounds, end)
    return {"values": values}


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for case in itertools.product(METHODS, BOUNDS):
        name = "-".join(case)
        expected[name] = write_state(folder / name, *case)
        for end in ENDS:
            path = folder / f"{name}-{end}"
            expected[path.name] = write_checkpoint(path, *case, end)
    (folder / "expected.json").write_text(json.dumps(expected))
