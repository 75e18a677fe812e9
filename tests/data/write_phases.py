"""Writes a search at each stage with the installed release: `python write_phases.py FOLDER`.

Beside the files goes `expected.json`, with what that release reported for each.
"""

import contextlib
import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import barycenter_jax as bj

X0 = [-1.2, 1.0, 2.0]
BOX = [-2, 0.5, 0], [-0.5, 2, 3]  # It leaves out the crease, so runs end soon.


class Case(NamedTuple):
    method: bj.Method
    stops: tuple[int, ...]  # evaluations after which a file is written
    options: dict


# The stops fall in the opening, in the first descent, and after restarts.
CASES = {
    "plain": Case(bj.adaptive(), (5, 200), {}),
    "surrogate": Case(bj.adaptive(surrogate=True), (3, 30, 420), {}),
    "boxed": Case(bj.adaptive(), (1500,), {"bounds": BOX}),
    "boxed surrogate": Case(bj.adaptive(surrogate=True), (700,), {"bounds": BOX}),
    "limited": Case(bj.adaptive(), (90,), {"constraints": True}),
    "limited surrogate": Case(
        bj.adaptive(surrogate=True), (25,), {"constraints": True}
    ),
    "mixed": Case(
        bj.adaptive(surrogate=True),
        (60,),
        {"integers": [False, True, False], "categories": [0, 0, 4]},
    ),
}


def creased(x):
    """Its least value is 1, at (0, 0, 1)."""
    a, b, c = np.moveaxis(np.asarray(x, float), -1, 0)
    return 1 + 3 * abs(b - a) + a**2 + (c - 1) ** 2


def limit(x):
    return np.asarray(x, float)[..., 0] - 5


def start(case):
    return case.method.init(0, np.float32(X0), **case.options)


def step(case, state):
    points, state = case.method.ask(state)
    told = {"constraints": limit(points)} if "constraints" in case.options else {}
    return case.method.tell(state, points, creased(points), **told), len(points)


def search(case, path, values, stop=None, **options):
    """Appends each new value to `values`, and is interrupted when they number `stop`."""

    def fun(x):
        if len(values) == stop:
            raise KeyboardInterrupt
        values.append(float(creased(x)))
        return (values[-1], limit(x)) if "constraints" in case.options else values[-1]

    options = case.options | options
    return bj.minimize_blackbox(
        fun, X0, method=case.method, checkpoint=path, history=True, **options
    )


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for name, case in CASES.items():
        state, count = start(case), 0
        for stop in case.stops:
            while count < stop:
                state, asked = step(case, state)
                count += asked
            stem, values = f"{name.replace(' ', '_')}-{stop}", []
            bj.save(folder / f"{stem}-state", state)
            with contextlib.suppress(KeyboardInterrupt):
                search(case, folder / f"{stem}-checkpoint", values, stop)
            estimate = case.method.estimate(state).tolist()
            expected[stem] = {"estimate": estimate, "values": values}
    (folder / "expected.json").write_text(json.dumps(expected))
