"""What the benchmarks share: timing side by side, tables and figures."""

import argparse
import itertools
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
# As source for a new process. `ru_maxrss` would include its parent's.
PEAK_MIB = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024"


class Timing(NamedTuple):
    first: float  # seconds, with compiling
    seconds: np.ndarray
    result: Any

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    @property
    def compile(self) -> float:
        return max(self.first - self.median, 0)

    @property
    def spread(self) -> str:
        """Half the interquartile range, relative to the median."""
        low, high = np.quantile(self.seconds, [0.25, 0.75])
        return f"±{(high - low) / 2 / self.median:.0%}"


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _turn(call: Callable[[], Any]) -> float:
    """A short call is repeated, since the last contender's idle threads still spin."""
    seconds: list[float] = []
    while sum(seconds) < 0.1:
        seconds.append(timed(call)[0])
    return float(np.median(seconds))


def race(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, Timing]:
    """Runs the calls in turn, so that a drifting machine treats them alike."""
    firsts = {name: timed(call) for name, call in calls.items()}
    rounds = np.array([list(map(_turn, calls.values())) for _ in range(repeats)])
    return {
        name: Timing(first, seconds, result)
        for (name, (first, result)), seconds in zip(
            firsts.items(), rounds.T, strict=True
        )
    }


def run_script(script: str, checkout: Path, **variables: str) -> bytes:
    """What the script prints in a new process, with that checkout's source and no cache."""
    environment = os.environ | {
        "PYTHONPATH": str(checkout / "src"),
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "PYTHONDONTWRITEBYTECODE": "",  # pip installs a package with its bytecode.
    }
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=environment | variables, cwd=ROOT)


def first_call(
    setup: str, call: str, checkout: Path = ROOT, report: str = "0"
) -> tuple[float, float]:
    """The seconds of `found = call` in a new process with no cache, and then `report`."""
    script = f"""{setup}
import time
start = time.perf_counter()
found = jax.block_until_ready({call})
print(time.perf_counter() - start, {report})
"""
    seconds, reported = run_script(script, checkout).split()
    return float(seconds), float(reported)


def add_precision(parser: argparse.ArgumentParser) -> None:
    """Adds `--float32`. The option `dtype` is then that of the starts, which decides."""
    kinds: dict[str, Any] = {"const": np.float32, "default": np.float64}
    parser.add_argument("--float32", action="store_const", dest="dtype", **kinds)


def announce() -> None:
    device = jax.devices()[0]
    print(
        f"{device.platform} ({device.device_kind}), {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, jax {jax.__version__}"
    )


def table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    """Prints Markdown."""
    header = list(header)
    print()
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (
            f"{c:.3g}" if isinstance(c, float | np.floating) else str(c) for c in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def mean_and_error(samples: Any, digits: int = 3) -> str:
    error = np.std(samples, ddof=1) / np.sqrt(np.size(samples))
    return f"{np.mean(samples):.{digits}f} ± {error:.{digits}f}"


def median_and_interval(samples: Any) -> str:
    """The median, with its 95% interval from order statistics."""
    reach = 0.98 / np.sqrt(np.size(samples))
    shares = [0.5, max(0.5 - reach, 0), min(0.5 + reach, 1)]
    return "{:.3g} [{:.3g}, {:.3g}]".format(
        *np.quantile(samples, shares, method="nearest")
    )


def peak_memory(code: str) -> tuple[float, float]:
    """The peak resident MiB of a fresh process that runs `code`, and its seconds."""
    command = [
        sys.executable,
        "-c",
        "import jax, numpy as np, barycenter_jax as bj\n"
        + code
        + f"\nprint({PEAK_MIB})",
    ]
    seconds, text = timed(lambda: subprocess.check_output(command, text=True))
    return float(text.split()[-1]), seconds


def figure(columns: int, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(min(4.6 * columns, 13), 3.8), layout="constrained")
    return canvas, canvas.subplots(1, columns, **options)


def save(canvas: Any, name: str) -> None:
    canvas.savefig(FIGURES / name, dpi=90)
    print(f"\nSaved docs/figures/{name}")


def score(runs: np.ndarray) -> str:
    """The mean, its standard error with the rows fixed, and the number of columns."""
    if runs.shape[1] == 1:
        return f"{runs.mean():.3f} (1)"
    error = np.sqrt(runs.var(axis=1, ddof=1).sum() / runs.shape[1]) / len(runs)
    return f"{runs.mean():.3f} ± {error:.3f} ({runs.shape[1]})"
