"""Runs on disk: for each instance, the evaluation at which each target fell."""

import itertools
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
    name: str,
    run: Callable[[Trial], np.ndarray],
    dimension: int,
    instances: range,
    again: bool = False,
) -> None:
    """Runs the instances that are missing, or all of them `again`."""
    path = _path(name, dimension)
    for instance in instances:
        if again or str(instance) not in _load(path):
            hits = np.stack(
                [run(Trial(Case(f, dimension, instance))) for f in FUNCTIONS]
            )
            np.savez_compressed(path, **_load(path) | {str(instance): hits})


def read(name: str, dimension: int, instances: range) -> np.ndarray | None:
    """(functions, instances, targets), up to the first instance that is missing."""
    known = _load(_path(name, dimension))
    present = list(itertools.takewhile(known.__contains__, map(str, instances)))
    return (
        np.stack([known[instance] for instance in present], axis=1) if present else None
    )
