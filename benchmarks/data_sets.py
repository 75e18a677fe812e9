"""One fit for each data set, beside SciPy, optimistix and iminuit.

python -m benchmarks.data_sets [first compiled everyday errors scaling] [--float32]

The JAX peer has the same precision as we do. SciPy and iminuit have float64 alone.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj
from benchmarks import common
from benchmarks.everyday import models, solvers
from examples import diffusion_tensor as mri

ONCE = bj.adaptive(restarts=0)
SAMPLE = 1000  # A loop takes time in proportion, so so many of its fits are scaled up.
SIZES = 10, 100, 1000, 10_000, 100_000
# Free water has 3e-3 mm^2/s.
BOUNDS = [0, 0, 0, 0, -3e-3, -3e-3, -3e-3], [5000, *[5e-3] * 3, *[3e-3] * 3]
SETUP = """
import jax
from benchmarks.data_sets import *
problem, bounds = scan({count}, "{dtype.__name__}"), {bounds}
sample = np.float64(problem[0][:SAMPLE]), problem[1], problem[2][:SAMPLE]
"""


def scan(count: int, dtype: Any) -> tuple[np.ndarray, ...]:
    """The real scan's 1000 voxels, and then copies of them with fresh noise."""
    design, volume = mri.load_scan()
    real = volume.reshape(-1, volume.shape[-1])
    signals = np.resize(real, (count, real.shape[1]))
    signals[len(real) :] += np.random.default_rng(0).normal(
        0, 5, signals[len(real) :].shape
    )
    return mri.guesses(signals).astype(dtype), design, signals


def ours(*problem: np.ndarray, **options: object) -> jax.Array:
    return mri.fit_all(*problem, **options).fun


def misfit(*arguments: jax.Array) -> jax.Array:
    return jnp.sum(mri.residuals(*arguments) ** 2)


def scalar(starts: np.ndarray, *data: np.ndarray, **options: Any) -> bj.Result:
    """The same fits, from the sum of squares alone."""
    options |= {"args": data, "in_axes": (None, 0), "method": ONCE, "jit": True}
    return bj.minimize_many(misfit, starts, **options)


def scipy_loop(*problem: np.ndarray, bounds: Any = None) -> np.ndarray:
    """Levenberg-Marquardt takes no bounds. With them, SciPy's default is told to scale x."""
    options = {"method": "trf", "x_scale": "jac", "bounds": bounds} if bounds else {}
    return mri.fit_with_scipy(*problem, **options)


def share_fitted(
    values: jax.Array, problem: tuple[np.ndarray, ...], bounds: Any = None
) -> float:
    """Within 0.1% of SciPy's residual, of the last voxels."""
    starts, design, signals = problem
    least = scipy_loop(
        np.float64(starts[-SAMPLE:]), design, signals[-SAMPLE:], bounds=bounds
    )
    return float(np.mean(values[-SAMPLE:] <= solvers.CLOSE * least))


def first(dtype: Any) -> None:
    """From the first call to the answer, in new processes."""

    def row(count: int, bounds: Any = None) -> list[object]:
        setup, runs = SETUP.format(count=count, bounds=bounds, dtype=dtype), []
        for _ in range(3):
            report = "share_fitted(found, problem, bounds)"
            seconds, fitted = common.first_call(
                setup, "ours(*problem, bounds=bounds)", report=report
            )
            loop = common.first_call(setup, "scipy_loop(*sample, bounds=bounds)")[0]
            runs.append([seconds, loop * max(count / SAMPLE, 1)])
        seconds, loop = np.median(runs, axis=0)
        name = f"{count}, with bounds" if bounds else count
        return [name, seconds, loop, loop / seconds, f"{fitted:.1%}"]

    header = ["voxels", "ours, with compiling", "SciPy loop", "over ours", "fitted"]
    common.table(header, [*map(row, SIZES), row(1000, BOUNDS)])


def levenberg_marquardt(residuals: Callable) -> Callable:
    """optimistix's, with true Jacobians."""
    import optimistix

    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)

    def fit(start: jax.Array, data: jax.Array) -> jax.Array:
        return optimistix.least_squares(
            residuals, solver, start, data, throw=False
        ).value

    return jax.jit(jax.vmap(fit))


def compiled(dtype: Any) -> None:
    starts, design, signals = problem = scan(1000, dtype)
    peer = levenberg_marquardt(lambda p, signal: mri.residuals(p, design, signal, jnp))
    losses = jax.vmap(misfit, (0, None, 0))
    calls = {
        "minimize_many": lambda: ours(*problem, jit=True),
        "with jit=False": lambda: ours(*problem, jit=False),
        "without residuals": lambda: scalar(*problem).fun,
        "optimistix": lambda: peer(starts, signals),
        "SciPy loop": lambda: mri.fit_with_scipy(np.float64(starts), design, signals),
    }
    timings = common.race(calls, 9)
    values = {name: t.result for name, t in timings.items()}
    values["optimistix"] = losses(values["optimistix"], design, signals)
    base = timings["minimize_many"].median
    common.table(
        ["1000 voxels", "seconds", "over ours", "fitted", "compile s"],
        (
            [n, t.median, t.median / base, share_fitted(values[n], problem), t.compile]
            for n, t in timings.items()
        ),
    )


def everyday(dtype: Any) -> None:
    def row(name: str) -> list[object]:
        model, drawn = models.MODELS[name], models.sample(name, 100, 1)
        drawn = models.Sample(*(np.concatenate([part] * 10) for part in drawn))
        drawn = drawn._replace(guesses=drawn.guesses.astype(dtype))
        # Its tolerances and damping need numbers near 1, so it is told all of the units.
        units, noise = model.units, np.median(drawn.least / drawn.data.shape[1]) ** 0.5
        peer = levenberg_marquardt(
            lambda u, y: model.residuals(u * units, y, jnp) / noise
        )
        calls = {
            "ours": lambda: solvers.compiled(name, drawn, ONCE, True, jit=True).x,
            "optimistix": lambda: units * peer(drawn.guesses / units, drawn.data),
        }
        own, other = common.race(calls, 3).values()
        fitted = (
            np.mean(
                list(map(model.loss, np.array(t.result, float), drawn.data)) <= goals
            )
            for goals in [solvers.CLOSE * drawn.least]
            for t in (own, other)
        )
        return [name, 1e3 * own.median, other.median / own.median, *fitted]

    header = ["1000 fits", "ours, ms", "optimistix over ours", "we fit", "it fits"]
    # float32 blurs the frequencies of the quartz, so we would not fit them in it.
    names = (
        n for n in models.LEAST_SQUARES if dtype is np.float64 or "quartz" not in n
    )
    common.table(header, map(row, names))


def errors(_: Any) -> None:
    """Errors of a scalar loss always get float64."""
    from iminuit import Minuit

    starts, design, signals = problem = scan(10_000, float)
    freedom = len(design) - starts.shape[1]

    def with_iminuit(start: np.ndarray, signal: np.ndarray) -> np.ndarray:
        minuit = Minuit(
            lambda p: np.sum(mri.residuals(p, design, signal, np) ** 2), start
        )
        minuit.errors = [10, *[1e-4] * 6]
        return np.array(minuit.migrad().hesse().errors) * (minuit.fval / freedom) ** 0.5

    calls = {
        "without errors": lambda: scalar(*problem).fun,
        "with errors": lambda: scalar(*problem, errors="squares", observations=65).std,
        "iminuit loop": lambda: np.array(
            list(map(with_iminuit, starts[:200], signals))
        ),
    }
    plain, own, peer = common.race(calls, 3).values()
    seconds = [plain.median, own.median, peer.median * len(starts) / len(peer.result)]
    rows = zip(calls, seconds, np.divide(seconds, own.median), strict=True)
    common.table(["10,000 voxels", "seconds", "over ours with errors"], rows)
    alike = np.abs(own.result[: len(peer.result)] / peer.result - 1) < 0.1
    print(f"\nAll errors are within 10% of HESSE's in {alike.all(axis=1).mean():.1%}.")


def scaling(dtype: Any) -> None:
    def row(count: int) -> list[object]:
        setup = (
            SETUP.format(count=count, bounds=None, dtype=dtype)
            + "ours(*problem, jit=True)\n"
        )
        return [
            count,
            *common.first_call(
                setup, "ours(*problem, jit=True)", report=common.PEAK_MIB
            ),
        ]

    common.table(["voxels", "seconds", "peak MiB"], map(row, (10_000, 100_000)))


if __name__ == "__main__":
    common.announce()
    parts = {
        part.__name__: part for part in (first, compiled, everyday, errors, scaling)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    common.add_precision(parser)
    options = parser.parse_args()
    # optimistix has no other way to float64. New processes keep JAX's defaults.
    jax.config.update("jax_enable_x64", options.dtype is np.float64)
    for name in options.parts or parts:
        parts[name](options.dtype)
