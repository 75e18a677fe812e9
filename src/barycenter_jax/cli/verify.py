"""`barycenter-jax verify`: every theorem's standard cases."""

import functools
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from barycenter_jax.cli import output
from barycenter_jax.theory import Check, Sweep, Verdict, cases, sweep

_LONG = 50_000_000  # From here on one check takes long enough for a bar of its own.
_ROW = "{:<30}{:>12}{:>12}{:>11}{:>11}  {}"


def run(samples: int, seed: int, as_json: bool, plot: Path | None) -> int:
    if plot is not None:  # Fail before the work, not after it.
        output.figure()
        output.check_folder(plot)
    checks, sweeps = _measure(samples, seed)
    passed = all(
        c.verdict in (Verdict.AGREES, Verdict.TOO_FEW_SAMPLES) for c in checks.values()
    )
    if as_json:
        report = {
            "device": output.device_name(),
            "samples": samples,
            "passed": passed,
            "checks": [_check_entry(*item) for item in checks.items()],
            "sweeps": [_sweep_entry(*item) for item in sweeps.items()],
        }
        print(json.dumps(report, allow_nan=False))
    else:
        _print_table(samples, checks, sweeps)
    if plot is not None:
        _draw(sweeps, plot)
    return 0 if passed else 1


def _measure(samples: int, seed: int) -> tuple[dict[str, Check], dict[str, Sweep]]:
    long = samples >= _LONG
    options = {"key": seed, "samples": samples, "progress": long}
    total = len(cases.CHECKS) + len(cases.SWEEPS)
    # Short runs are mostly compiling, which two threads overlap.
    with (
        ThreadPoolExecutor(1 if long else 2) as pool,
        tqdm(
            total=total, leave=False, disable=not (long or sys.stderr.isatty())
        ) as bar,
    ):

        def finish(job: Any) -> Any:
            found = jax.block_until_ready(job())
            bar.update()
            return found

        jobs: list[Any] = [
            functools.partial(check, **options) for check in cases.CHECKS.values()
        ]
        checks = dict(zip(cases.CHECKS, pool.map(finish, jobs), strict=True))
        jobs = [
            functools.partial(
                sweep, functools.partial(case.check, **options), case.grid
            )
            for case in cases.SWEEPS.values()
        ]
        return checks, dict(zip(cases.SWEEPS, pool.map(finish, jobs), strict=True))


def _print_table(
    samples: int, checks: dict[str, Check], sweeps: dict[str, Sweep]
) -> None:
    print(
        f"{samples:,} samples each on {output.device_name()}; largest entries shown.\n"
    )
    print(
        _ROW.format(
            "theorem", "measured", "predicted", "std. error", "rel. error", "verdict"
        )
    )
    for name, check in checks.items():
        sides = check.measured, check.predicted, check.standard_error
        ours, theirs, error = (np.ravel(jax.tree.leaves(side)[0]) for side in sides)
        k = np.argmax(np.abs(theirs))
        cells = f"{ours[k]:.5g}", f"{theirs[k]:.5g}", f"{error[k]:.1e}"
        print(_ROW.format(name, *cells, f"{check.relative_error:.2%}", check.message))
    print()
    for name, found in sweeps.items():
        where = "from {:.3g} to {:.3g}".format(*found.holds)
        if np.isnan(found.holds[0]):
            where = "nowhere that these samples resolve"
        parameter = cases.SWEEPS[name].parameter
        print(f"{name}: the error has order {found.order:.2f} in the {parameter},")
        print(f"  and is under 5% {where}.")


def _plain(numbers: Any) -> Any:
    """As JSON takes them: lists, objects, and null for what is not finite."""
    if hasattr(numbers, "_asdict"):
        return {name: _plain(part) for name, part in numbers._asdict().items()}
    array = np.asarray(numbers, float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _check_entry(name: str, check: Check) -> dict[str, Any]:
    fields = "measured", "predicted", "standard_error", "relative_error"
    numbers = {field: _plain(getattr(check, field)) for field in fields}
    return {"name": name, "verdict": check.message, **numbers}


def _sweep_entry(name: str, found: Sweep) -> dict[str, Any]:
    return {
        "name": name,
        "parameters": _plain(found.parameters),
        "relative_error": _plain(found.checks.relative_error),
        "order": _plain(found.order),
        "holds": _plain(found.holds),
    }


def _draw(sweeps: dict[str, Sweep], folder: Path) -> None:
    from barycenter_jax import plots

    for name, found in sweeps.items():
        canvas, ax = output.figure()
        plots.plot_sweep(found, ax=ax)
        ax.set(
            title=f"Theorem {name.replace(' ', ': ')}",
            xlabel=cases.SWEEPS[name].parameter,
        )
        output.save(canvas, folder / f"theorem-{name.replace(' ', '-')}.png")
