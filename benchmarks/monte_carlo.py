"""The Monte Carlo engine beside the same check of theorem 1 in float32 NumPy.

python -m benchmarks.monte_carlo
"""

import functools

import jax
import numpy as np

import barycenter_jax as bj
from benchmarks import common

NU, MASS, CHUNK = 2.0, 0.5, 2**14
BILLION = """
check = bj.theory.check_descent(lambda x: x @ x, [1, -0.5], sigma=0.3, samples=10**9)
import sys
print(f"{check.message}; relative error {check.relative_error:.1e}", file=sys.stderr)
"""


def bowl(hessian: jax.Array, x: jax.Array) -> jax.Array:
    return x @ hessian @ x / 2


def in_numpy(
    hessian: np.ndarray, x: np.ndarray, covariance: np.ndarray, samples: int
) -> np.ndarray:
    """Means of the step and of its gap to the theorem, and that gap's mean square."""
    random, factor = np.random.default_rng(0), np.linalg.cholesky(covariance)
    drift, totals = -0.1 * x[:, None], np.zeros((3, len(x)))
    for _ in range(samples // CHUNK):
        z = drift + factor @ random.standard_normal((len(x), CHUNK), np.float32)
        points = x[:, None] + z
        gradient = hessian @ points
        weight = np.exp(-NU / 2 * np.einsum("kn,kn->n", points, gradient))
        share = weight / (MASS + weight)
        step = share * z
        gap = step - share * drift + NU * share * (1 - share) * (covariance @ gradient)
        totals += step.sum(axis=1), gap.sum(axis=1), np.einsum("kn,kn->k", gap, gap)
    return totals / samples


def main() -> None:
    common.announce()
    rows = []
    for d, samples in (2, 2**24), (10, 2**22):
        apart = np.abs(np.arange(d)[:, None] - np.arange(d))
        hessian, covariance = np.float32(2 * 0.4**apart), np.float32(0.05 * 0.6**apart)
        x = np.full(d, 1 / d, np.float32)
        options = {"nu": NU, "mass": MASS, "covariance": covariance, "drift": -0.1 * x}
        fun = functools.partial(bowl, hessian)
        ours, numpy = common.race(
            {
                "ours": functools.partial(
                    bj.theory.check_descent, fun, x, samples=samples, **options
                ),
                "NumPy": functools.partial(in_numpy, hessian, x, covariance, samples),
            },
            repeats=5,
        ).values()
        rates = [samples / t.median / 1e6 for t in (ours, numpy)]
        means = f"{ours.result.measured[0]:.5f}, {numpy.result[0, 0]:.5f}"
        rows.append([f"{d}-D", *rates, rates[0] / rates[1], ours.compile, means])
    common.table(
        ["", "ours, M samples/s", "NumPy", "ratio", "compile s", "both mean steps"],
        rows,
    )
    print(
        "\n1e9 samples: {:.0f} MiB at the peak, {:.0f} s".format(
            *common.peak_memory(BILLION)
        )
    )


if __name__ == "__main__":
    main()
