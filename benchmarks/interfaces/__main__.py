"""Times each feature through each interface, in a new process for each.

python -m benchmarks.interfaces [--float32] [--only TEXT] [--engines | --other CHECKOUT]

A row has the first answer, a later call, and the same evaluations alone in compiled batches.
`--engines` sets the first answer of `jit=None` beside those of both engines.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import common
from benchmarks.interfaces.cases import CASES, WITH_ENGINES, Case

_BATCH = 256


def measure(case: Case, calls: int) -> dict[str, float]:
    """Runs the case in this process."""
    runs = [common.timed(case.call) for _ in range(calls)]
    answers, evaluations = runs[0][1]
    with jax.enable_x64(case.starts.dtype == np.float64):
        values = jax.jit(jax.vmap(case.fun))
        answers = np.reshape(answers, case.starts.shape).astype(case.starts.dtype)
        is_solved = values(answers) <= case.share * values(case.starts)
        batch = jax.device_put(np.resize(case.starts, (_BATCH, case.starts.shape[1])))
        alone = common.race({"": lambda: values(batch)}, 1)[""].median
    return {
        "first": runs[0][0],
        "later": runs[-1][0],
        "floor": alone * int(evaluations) / _BATCH,
        "solved": float(np.mean(is_solved)) if case.share > 0 else np.nan,
    }


def in_new_process(
    name: str, dtype: Any, jit: Any = None, calls: int = 2, checkout: Path = common.ROOT
) -> dict[str, float]:
    script = (
        "import json; from benchmarks.interfaces.__main__ import CASES, measure;"
        f"print(json.dumps(measure(CASES[{name!r}]({dtype.__name__!r}, {jit}), {calls})))"
    )
    variables = {"PYTHONWARNINGS": "ignore"}
    if name.startswith(("under jit", "evosax", "optax", "theorem")):
        variables["JAX_ENABLE_X64"] = str(int(dtype == np.float64))
    return json.loads(common.run_script(script, checkout, **variables))


def times(name: str, dtype: Any, other: Path | None) -> list[object]:
    ours = in_new_process(name, dtype)
    row = [name, ours["first"], ours["later"], ours["floor"], ours["solved"]]
    if other is None:
        return row
    theirs = in_new_process(name, dtype, checkout=other)
    return [*row, *(ours[k] / theirs[k] for k in ("first", "later")), theirs["solved"]]


def engines(name: str, dtype: Any) -> list[object]:
    runs = [in_new_process(name, dtype, jit, 1) for jit in (None, False, True)]
    seconds = [run["first"] for run in runs]
    return [name, *seconds, seconds[0] / min(seconds[1:]), runs[0]["solved"]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_precision(parser)
    parser.add_argument("--only", default="", help="the rows whose names hold this")
    parser.add_argument("--engines", action="store_true")
    parser.add_argument("--other", type=Path, help="a checkout to compare with")
    options = parser.parse_args()
    names = WITH_ENGINES if options.engines else CASES
    chosen = [name for name in names if options.only in name]
    common.announce()
    if options.engines:
        header = ["seconds", "jit=None", "False", "True", "over the better", "solved"]
        common.table(header, (engines(name, options.dtype) for name in chosen))
    else:
        header = ["seconds", "first", "later", "fun alone", "solved"]
        header += ["first / other's", "later / other's", "it solves"] * bool(
            options.other
        )
        common.table(header, (times(n, options.dtype, options.other) for n in chosen))
