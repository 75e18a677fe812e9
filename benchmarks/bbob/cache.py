"""Runs on disk: for each instance, the evaluation at which each target fell."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.bbob.trial import FUNCTIONS, Case, Trial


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


def read(name: str, dimension: int, instances: range) -> np.ndarray | None:
    """(functions, instances, targets), or None unless all of those instances are stored."""
    runs = _load(_path(name, dimension))
    if any(str(n) not in runs for n in instances):
        return None
    return np.stack([runs[str(n)] for n in instances], axis=1)
