"""One fit for each data set: the MRI example beside SciPy, and how a batch scales.

python -m benchmarks.data_sets
"""

import functools

import numpy as np

from benchmarks import common
from examples import diffusion_tensor as mri

DECAYS = """
import sys, time
times = np.linspace(0, 4, 64, dtype="float32")
rates, starts = np.random.default_rng(0).uniform(0.5, 2, ({0}, 1)), np.ones(({0}, 2))
data = times, np.exp(-rates * times).astype("float32")
misfit = lambda p, t, signal: ((p[0] * jax.numpy.exp(-p[1] * t) - signal) ** 2).sum()
for _ in range(2):
    start = time.perf_counter()
    fits = bj.minimize_many(misfit, starts, args=data, in_axes=(None, 0), max_evals=500)
    fits.fun.block_until_ready()
print(f"{0} data sets: {{time.perf_counter() - start:.2f}} s", end="", file=sys.stderr)
"""


def main() -> None:
    common.announce()
    design, scan = mri.load_scan()
    signals = scan.reshape(-1, scan.shape[-1])
    problem = mri.guesses(signals), design, signals
    fits = {"minimize_many": mri.fit_all, "a loop over SciPy": mri.fit_with_scipy}
    timings = common.race(
        {n: functools.partial(f, *problem) for n, f in fits.items()}, 5
    )
    ours, scipy = timings.values()
    common.table(
        ["1000 voxels", "seconds", "over ours", "compile s"],
        (
            [name, t.median, t.median / ours.median, t.compile]
            for name, t in timings.items()
        ),
    )
    close = np.mean(ours.result.fun <= 1.001 * scipy.result)
    print(f"\n{close:.1%} are within 0.1% of SciPy's residual.", flush=True)
    for count in 10_000, 100_000:
        print(
            f", and {common.peak_memory(DECAYS.format(count))[0]:.0f} MiB at the peak",
            flush=True,
        )


if __name__ == "__main__":
    main()
