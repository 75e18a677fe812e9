"""What each part of `adaptive` earns: the scores with that part switched off.

python -m benchmarks.ablation [--sets S ...] [--parts P ...] [--instances N]
"""

import argparse
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import barycenter_jax as bj
from barycenter_jax.methods.adaptive import restarts
from barycenter_jax.methods.adaptive.restarts import Restart
from barycenter_jax.methods.adaptive.schedule import Schedule
from barycenter_jax.methods.adaptive.stages import Stage
from benchmarks import common
from benchmarks.bbob import __main__ as bbob
from benchmarks.bbob.trial import BOX, FUNCTIONS, Case, Trial
from benchmarks.everyday import models, solvers
from benchmarks.fits import __main__ as fits
from benchmarks.fits import problems
from benchmarks.many_minima import __main__ as minima
from benchmarks.many_minima.problems import PROBLEMS

DATA_SETS, DIMENSION, FIRST_INSTANCE = 48, 10, 16
WILDNESS = 1, 4  # The usual guesses leave restarts next to nothing to do.


class Without(NamedTuple):
    stages: tuple[Stage, ...] = ()
    kinds: tuple[Restart, ...] = ()  # of restart
    coarse_descents: bool = False

    @contextmanager
    def method(self, surrogate: bool) -> Iterator[bj.Method]:
        """The shares may be compiled in, so no earlier program may be used again."""
        jax.clear_caches()
        method = bj.adaptive(surrogate=surrogate)
        with ExitStack() as stack:
            stack.enter_context(
                mock.patch.dict(restarts.SHARES, dict.fromkeys(self.kinds, 0))
            )
            if self.coarse_descents:
                stack.enter_context(
                    mock.patch.object(
                        Schedule, "_is_coarse", lambda _, r: r.is_close[0] & False
                    )
                )
            yield dataclasses.replace(method, without=self.stages)


PARTS = {
    "nothing": Without(),
    "scale and local runs": Without((Stage.SCALE, Stage.LOCAL)),
    "trust region": Without((Stage.TRUST,)),
    "sweep": Without((Stage.SWEEP,)),
    "scouts": Without(kinds=(Restart.SCOUT,)),
    "coarse descents": Without(coarse_descents=True),
    "wide populations": Without(kinds=(Restart.WIDE,)),
}

sample = functools.cache(models.sample)


def everyday(without: Without, _: int) -> str:
    if Stage.TRUST in without.stages or without.coarse_descents:
        return ""  # These fits have no use for it.
    shares = []
    with without.method(surrogate=False) as method:
        for name, wildness in itertools.product(models.MODELS, WILDNESS):
            model, drawn = models.MODELS[name], sample(name, DATA_SETS, 0, wildness)
            points = np.asarray(
                solvers.compiled(
                    name, drawn._replace(guesses=np.float32(drawn.guesses)), method
                ).x,
                float,
            )
            losses = list(map(model.loss, points, drawn.data))
            shares.append(np.mean(losses <= solvers.CLOSE * drawn.least))
    means = np.reshape(shares, (-1, len(WILDNESS))).mean(axis=0)
    return " / ".join(f"{mean:.3f}" for mean in means)


def coco(without: Without, instances: int) -> str:
    if Stage.TRUST in without.stages:
        return ""
    cases = [
        [Case(f, DIMENSION, FIRST_INSTANCE + n) for n in range(instances)]
        for f in FUNCTIONS
    ]
    with without.method(surrogate=False) as method:
        solver = functools.partial(bbob.ours, method=method, bounds=BOX)
        hits = np.array(
            [[bbob.with_restarts(solver, Trial(c)) for c in row] for row in cases]
        )
    return common.score(bbob.shares(hits, 1000 * DIMENSION))


def more_wild(without: Without, _: int) -> str:
    if without.kinds or without.coarse_descents or Stage.SWEEP in without.stages:
        return ""  # Its budget leaves next to nothing for restarts.
    with without.method(surrogate=True) as method:
        solver = functools.partial(fits.ours, method=method)
        costs = np.array(
            [fits.cost(solver, problem, 0) for problem in problems.more_wild()]
        )
    return " / ".join(str(np.sum(costs <= budget)) for budget in fits.BUDGETS)


def many_minima(without: Without, starts: int) -> str:
    with without.method(surrogate=True) as method:
        costs = minima.costs(
            functools.partial(minima.ours, method=method), PROBLEMS, starts
        )
    return " / ".join(f"{np.mean(costs <= budget):.2f}" for budget in minima.BUDGETS)


SETS = {"fits": everyday, "bbob": coco, "minima": many_minima, "more-wild": more_wild}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=list(SETS), choices=list(SETS))
    parser.add_argument("--instances", type=int, default=2)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    options = parser.parse_args()
    common.table(
        ["switched off", *options.sets],
        (
            [name, *(SETS[kind](without, options.instances) for kind in options.sets)]
            for name, without in PARTS.items()
            if name in options.parts
        ),
    )
