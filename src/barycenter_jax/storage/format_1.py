"""Opening format 1, whose arrays were named after the fields that states then had."""

import re
from typing import Any

import numpy as np

from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.names import Arrays

# What led a name, and said only how the state was wrapped.
_WRAPPING = re.compile(r"^(core|turn\.state)\.(inner\.)?")
_RENAMED = {
    "box.lower": "bounds/lower",
    "box.upper": "bounds/upper",
    "stream": "clock/stream",
    "step": "clock/asks",
    "last_move": "last move",
    "run.estimate": "centre/estimate",
    "run.overhang": "centre/overhang",
    "run.mass": "centre/mass",
    "run.sigma": "step/sigma",
    "run.sigma_path": "step/path",
    "run.factor": "shape/factor",
    "run.shape_path": "shape/path",
    "run.probing": "noise/probing",
    "run.watch.level_before": "watch/level before",
    "past.x0": "past/start",
    "plan.normals": "offer/normals",
    "plan.hopeful": "model/hopeful",
    "ledger.best_x": "best/point",
    "ledger.best_value": "best/value",
    "ledger.nfev": "evaluations",
    "ledger.closed_at": "closed at",
    "ledger.values": "pending/values",
    "ledger.evaluated": "pending/evaluated",
    "ledger.booked": "pending/booked",
    "turn.draws.points": "pending/points",
}
_BOUNDS = "bounds/lower", "bounds/upper"
_DROPPED = re.compile(r"^(run\.(?=watch)|space\.)|(?<=summary\.)interference\.")


def migrated(document: Document, box: Any) -> Document:
    """The same search under the names of format 2. `box` is what it was begun with."""
    arrays = {_renamed(name): array for name, array in document.arrays.items()}
    if "shape/factor" in arrays:
        _migrate_adaptive(arrays, box)
    family = "surrogate" if "model/hopeful" in arrays else "adaptive"
    implied: dict[str, Any] = {
        "kind of method": "classic" if "last move" in arrays else family
    }
    if "pending/points" in arrays:
        _migrate_checkpoint(arrays)
    else:
        implied["use of bounds"] = "bounds/lower" in arrays
    return document._replace(arrays=arrays, problem=document.problem | implied)


def _renamed(name: str) -> str:
    name = _WRAPPING.sub("", name)
    return _RENAMED.get(name) or _DROPPED.sub("", name).replace(".", "/")


def _migrate_adaptive(arrays: Arrays, box: Any) -> None:
    """Adds the arrays that format 2 had for `adaptive`, in place."""
    if arrays["shape/factor"].ndim == 2:
        arrays["shape/diagonal"] = arrays.pop("shape/factor")
    # It had no probe and no local runs. Without sigma, its scales came from the bounds.
    scales = np.ones_like(arrays["centre/estimate"])
    lower, upper = (box.lower, box.upper) if box else map(arrays.get, _BOUNDS)
    if lower is not None and upper is not None:
        quarter = (upper / 4 - lower / 4).reshape(scales.shape)
        scales[...] = np.where((quarter > 0) & (quarter < np.inf), quarter, 1)
    arrays |= {f"scales/{which}": scales for which in ("present", "first", "wide")}
    arrays |= {"probe/on": np.array([False]), "local/on": np.array([False])}
    arrays["local/runs"] = np.ones(1, np.int32)
    if "plan/asked" in arrays:
        asked = arrays.pop("plan/asked")[:, 0]
        queue = np.where(asked, -np.inf, arrays.pop("plan/scores")[:, 0])
        arrays["offer/normals"] = arrays["offer/normals"][
            np.argsort(queue, kind="stable")
        ]
        arrays["offer/taken"] = np.array([asked.sum()], np.int32)
        arrays["offer/since"] = arrays["clock/asks"][None]


def _migrate_checkpoint(arrays: Arrays) -> None:
    """Corrects the counts in place: format 1 counted an ask later, and a value sooner."""
    arrays["clock/asks"] = arrays["clock/asks"] + np.int32(1)
    arrays["pending/points"] = arrays["pending/points"][..., 0]
    unrecorded = arrays["pending/evaluated"] & ~arrays["pending/booked"]
    arrays["evaluations"] = np.asarray(
        arrays["evaluations"] - unrecorded.sum(), np.int32
    )
    arrays["closed at"] = arrays["closed at"].astype(np.int32)
