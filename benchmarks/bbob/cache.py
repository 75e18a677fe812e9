"""Runs on disk: for each instance, the evaluation at which each target fell."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.bbob.trial import FUNCTIONS, Case, Trial

_TUNED = 5  # Runs of the instances up to this one serve only to choose our defaults.


def _path(name: str, dimension: int) -> Path:
    stem = re.sub(r"\W", "_", name.lower())
    return Path(__file__).parent / "cache" / f"{stem}-{dimension}d.npz"


def _load(path: Path) -> dict[str, np.ndarray]:
    return dict(np.load(path)) if path.exists() else {}


def fill(
    name: str, run: Callable[[Trial], np.ndarray], dimension: int, instances: range
) -> None:
    """Runs the instances, in place of any stored runs of them."""
    path = _path(name, dimension)
    for instance in instances:
        hits = np.stack([run(Trial(Case(f, dimension, instance))) for f in FUNCTIONS])
        np.savez_compressed(path, **_load(path) | {str(instance): hits})


def read(name: str, dimension: int) -> np.ndarray | None:
    """(functions, instances, targets), for all stored instances but those used in tuning."""
    runs = [
        hits for n, hits in _load(_path(name, dimension)).items() if int(n) > _TUNED
    ]
    return np.stack(runs, axis=1) if runs else None
