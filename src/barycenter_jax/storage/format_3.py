"""Opening format 3, in which each phase had a buffer of its own, and restarts had six kinds.

A checkpoint also kept its calls in three places, by their purpose.
"""

import numpy as np

from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.names import Arrays

# By the number of the stage, where its queue was.
_QUEUES = {0: "scale/queue/", 2: "descent/queue/", 3: "sweep/queue/"}
_POPULATION = 5
_ALL_ROUNDS = 700  # of a sweep, in the most dimensions that have one
_KINDS, _WIDE = np.array([0, 1, 0, 2, 3, 4], np.int32), 1  # today's number of each kind
_QUEUE_PARTS = {"beat": "query", "strangers": "others"}
_POOL_PARTS = {"archive": "rows", "leader": "leader", "waiting": "others"}
_SEARCH, _ESTIMATE, _ERRORS = range(3)


def migrated(document: Document, like: Arrays) -> Document:
    """The same search under the names of format 4. `like` has the arrays of a fresh one."""
    if document.format > 3:
        return document
    arrays = dict(document.arrays)
    if "turns/counts" in like:
        arrays |= _turns(document.arrays, like)
    if "sweep/rounds" in like:
        # Its sweep had other grids, so it ends once its open points are back.
        arrays["sweep/rounds"] = like["sweep/rounds"] + _ALL_ROUNDS
    if "buffer/needed" in like:
        arrays |= _buffer(document.arrays, like)
    if "pending/points" in arrays:
        arrays |= _calls(document.arrays)
    return document._replace(arrays=arrays)


def _turns(old: Arrays, like: Arrays) -> Arrays:
    """The account of the restarts. Those near x0 and anywhere have become scouts."""
    counts = like["turns/counts"].copy()
    counts[_WIDE] = old.get("turns/wide runs", counts[_WIDE])
    # Nothing says which runs have returned to the best point, so the count starts afresh.
    new = {"turns/counts": counts, "course/coarse": np.zeros(1, bool)}
    if "turns/kind" in old:
        new["turns/kind"] = _KINDS[old["turns/kind"]]
        first = np.unique(_KINDS, return_index=True)[1]
        new |= {name: old[name][first] for name in ("turns/spent", "turns/credit")}
    return new


def _buffer(old: Arrays, like: Arrays) -> Arrays:
    """The one buffer, from that of the present phase. The trust region and swaps had none."""
    stage, new = old["course/stage"].item(), {}
    for name, array in old.items():
        if stage in _QUEUES and name.startswith(_QUEUES[stage]):
            part = name.removeprefix(_QUEUES[stage])
            new[f"buffer/{_QUEUE_PARTS.get(part, part)}"] = array
        elif stage == _POPULATION and (head := name.split("/")[0]) in _POOL_PARTS:
            new[f"buffer/{_POOL_PARTS[head]}{name.removeprefix(head)}"] = array
    if stage == _POPULATION:
        new["buffer/since"] = old.get("offer/since", old["clock/asks"][None])
        if "offer/normals" in old:  # Those that were not asked for come first.
            new["offer/normals"] = np.roll(
                old["offer/normals"], -old.get("offer/taken", 0), 0
            )
        elif "offer/normals" in like:  # As if all had been, so that new ones are drawn.
            new["buffer/since"] = new["buffer/since"] - len(like["offer/normals"])
    return new


def _calls(old: Arrays) -> Arrays:
    """The table of calls, from the pending, the awaited and the surveyed points."""
    points, returned = old["pending/points"], old["pending/evaluated"]
    outcomes = np.column_stack(
        [old["pending/values"], old.get("pending/constraints", points[:, :0])]
    )
    d, nothing = points.shape[1], np.full(outcomes.shape[1], np.nan)
    first = (old["clock/asks"] - 1) * len(points)
    # With workers, the pending rows only collected what had returned.
    kept = ~np.isnan(points[:, 0]) & (returned | ("awaited" not in old))
    rows = [
        (
            _SEARCH,
            first + k,
            points[k],
            outcomes[k],
            returned[k],
            old["pending/booked"][k],
        )
        for k in np.flatnonzero(kept)
    ]
    for k, point in enumerate(
        old.get("awaited", ()), int(old["evaluations"]) + len(rows)
    ):
        rows.append((_SEARCH, k, point, nothing, False, False))
    if old["closed at"] == old["evaluations"]:
        rows.append(
            (_ESTIMATE, old["closed at"] - 1, old["best/point"], nothing, True, True)
        )
    for row in old.get("surveyed", ()):
        rows.append(
            (_ERRORS, -1 - int(row[0]), row[1 : d + 1], row[d + 1 :], True, True)
        )
    names = "purposes", "numbers", "points", "outcomes", "returned", "booked"
    return {
        f"calls/{name}": np.array([row[k] for row in rows])
        for k, name in enumerate(names)
    }
