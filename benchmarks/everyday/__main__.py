"""Everyday fits with no settings: the share that ends within 0.1% of the least loss.

python -m benchmarks.everyday [--data-sets N] [--black-box N] [--seed N] [--residuals]
    [--float32] [--ones]
"""

import argparse

import numpy as np

import barycenter_jax as bj
from benchmarks import common
from benchmarks.everyday.models import LEAST_SQUARES, MODELS, sample
from benchmarks.everyday.solvers import black_box, compiled, scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=48)
    parser.add_argument(
        "--black-box", type=int, default=8, help="of those, for the black box"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--residuals", action="store_true", help="of the least-squares fits"
    )
    parser.add_argument("--ones", action="store_true", help="start from all ones")
    common.add_precision(parser)
    options = parser.parse_args()
    rows, costs = {}, []
    for name in LEAST_SQUARES if options.residuals else MODELS:
        drawn = sample(name, options.data_sets, options.seed)
        guesses = np.ones_like(drawn.guesses) if options.ones else drawn.guesses
        drawn = drawn._replace(guesses=guesses.astype(options.dtype))
        default, once = (
            compiled(name, drawn, bj.adaptive(restarts=n), options.residuals)
            for n in (None, 0)
        )
        d = drawn.guesses.shape[1]
        costs += list(np.asarray(default.nfev) / d)
        rows[name] = [
            *scores(name, drawn, default),
            np.mean(default.status == bj.Status.CONVERGED),
            *scores(name, drawn, once),
            np.median(once.nfev) / d,
            black_box(name, drawn, options.black_box, options.residuals),
        ]
    rows["all"] = np.nanmean(list(rows.values()), axis=0)
    columns = "fitted", "of those, converged", "wrongly converged"
    common.table(
        [
            "",
            *columns,
            "ended by itself",
            *(f"restarts=0: {c}" for c in columns),
            "its evaluations / d",
            "black box",
        ],
        ([name, *row] for name, row in rows.items()),
    )
    print(
        f"With no settings, the median fit takes {np.median(costs):.0f} d evaluations."
    )


if __name__ == "__main__":
    main()
