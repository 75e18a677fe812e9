"""`barycenter-jax check`: right answers and speed, on the default device and on the CPU."""

import json
import platform
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from barycenter_jax import __version__
from barycenter_jax.base import sizes, xp
from barycenter_jax.cli import check_cases, output

_ROW = "{:<26}{:<8}{:<7}{:>9}{:>9}  {:<11}{}"


def run(require: str | None, small: bool, as_json: bool, seed: int) -> int:
    """Prints a row for each case and device. It returns 1 if any answer is wrong."""
    first = jax.local_devices()[0]
    if require not in (None, first.platform):
        raise ValueError(
            f"--require {require}: JAX's device is {output.device_name()}."
        )
    versions = {
        "barycenter-jax": __version__,
        "jax": jax.__version__,
        "Python": platform.python_version(),
    }

    def show(*cells: Any) -> None:
        text = _ROW.format(*cells) if cells[1:] else cells[0]
        print(text, file=sys.stderr if as_json else sys.stdout, flush=True)

    show(f"{output.device_name()}; {', '.join(map(' '.join, versions.items()))}\n")
    show("case", "device", "answer", "first, s", "later, s", "same bits", "")
    rows = []
    for name, case in check_cases.CASES.items():
        for device in dict.fromkeys([first, sizes.host() or first]):
            with jax.default_device(device):
                row = _measure(case, np.random.default_rng(seed), small)
            rows.append({"case": name, "device": device.platform, **row})
            times = (f"{row[k]:.3g}" if k in row else "" for k in ("first", "later"))
            same = {True: "yes", False: "no", None: ""}[row.get("same_bits")]
            answer = "right" if row["right"] else "WRONG"
            show(name, device.platform, answer, *times, same, row["detail"])
    wrong = sum(not row["right"] for row in rows)
    show(
        f"\n{wrong} of {len(rows)} are wrong." if wrong else "\nAll answers are right."
    )
    if as_json:
        report = {
            "device": output.device_name(),
            "versions": versions,
            "passed": not wrong,
        }
        print(json.dumps(report | {"rows": rows}))
    return int(wrong > 0)


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - start, answer


def _measure(
    case: Callable, random: np.random.Generator, small: bool
) -> dict[str, Any]:
    """Makes the case's call twice, and judges its answer. An error counts as a wrong one."""
    try:
        call, judge = case(random, small)
        (first, answer), (later, again) = _timed(call), _timed(call)
        right, detail = judge(xp.to_numpy(answer))
    except Exception as error:
        return {"right": False, "detail": f"{type(error).__name__}: {error}"}
    bits = (
        [np.asarray(x).tobytes() for x in jax.tree.leaves(a)] for a in (answer, again)
    )
    return {
        "right": bool(right),
        "first": first,
        "later": later,
        "same_bits": next(bits) == next(bits),
        "detail": detail,
    }
