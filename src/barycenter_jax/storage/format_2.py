"""Opening format 2, in which `adaptive` was a probe, local runs and populations in wrappers.

Its population goes on where it stood. A probe or a local run has no counterpart, so the
search goes on from its best point, with fresh scales.
"""

import re

import numpy as np

from barycenter_jax.problem.domain import Domain
from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.names import Arrays

# The numbers that files have for `Stage.POPULATION` and `End.STUCK`.
_POPULATION, _STUCK = 5, 4
_DROPPED = re.compile(r"^(probe|local|scales|model)/")

_UNKNOWN = "blur", "grain", "noisy", "steps", "frame", "mass"  # of a handover


def migrated(document: Document, like: Arrays, domain: Domain) -> Document:
    """The same search under the names of format 3. `like` has the arrays of a fresh one."""
    old = document.arrays
    is_classic = "centre/estimate" not in old  # It has not changed.
    if document.format > 2 or is_classic:
        return document
    new = {name: array for name, array in old.items() if not _DROPPED.match(name)}
    if "offer/normals" in old:  # The surrogate kept more of them.
        new["offer/normals"] = old["offer/normals"][: len(like["offer/normals"])]
    x, value = _present(old, domain)
    widths = like["course/widths"]
    widths = widths if like["course/has sigma"] else old.get("scales/present", widths)
    # In `like`, a phase that has not begun is blank, so the course has the initial values.
    handover = {
        name: like[f"course/{name}"] for name in _UNKNOWN if f"course/{name}" in like
    }
    handover |= {
        "point": x,
        "value": value,
        "violation": _violation(value),
        "widths": widths,
        "varied": old["past/varied"],
        "record": old["past/value"],
    }
    new |= {
        f"{p}/{n}": a for p in ("course", "population") for n, a in handover.items()
    }
    new |= {
        "course/stage": np.array([_POPULATION], np.int32),
        "course/phases": np.ones(1, np.int32),
        "population/fresh": np.zeros(1, bool),
        "past/violation": _violation(old["past/value"]),
        "origin/widths": widths,
    }

    if _is_on(old, "local") or _is_on(old, "probe"):
        new["population/end"] = np.array([_STUCK], np.int32)
        new["centre/estimate"] = x if domain.kinds is None else old["centre/estimate"]
    return document._replace(arrays=new)


def _is_on(old: Arrays, part: str) -> bool:
    return bool(old.get(f"{part}/on", np.False_).any())


def _violation(value: np.ndarray) -> np.ndarray:
    return np.where(value < np.inf, 0, value)


def _feasible(old: Arrays, part: str) -> np.ndarray:
    """The value of a part's one point, or inf if that misses a constraint."""
    missed = (old.get(f"{part}/constraints", np.zeros(1)) > 0).any()
    return np.where(missed, np.inf, old[f"{part}/values"][0])


def _present(old: Arrays, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Where the run that was going on stood, and its value."""
    if _is_on(old, "local"):
        return old["local/centre/points"][0], _feasible(old, "local/centre")
    if (
        "leader/values" in old
        and (value := _feasible(old, "leader")) < old["watch/best"]
    ):
        return old["leader/points"][0], value
    x, kinds = old["centre/estimate"], domain.kinds
    if kinds is not None:
        numbers, x = x, old["past/start"].copy()
        x[~kinds.is_category] = numbers[: np.sum(~kinds.is_category)]
        if kinds.is_category.any():
            x[kinds.is_category] = old["categories/chances"].argmax(axis=1)
    return x, old["watch/least"]
