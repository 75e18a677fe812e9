"""Opening format 5, whose buffer may be shorter, and whose differences were all central."""

import re

import numpy as np

from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.names import Arrays

_FORWARD = "descent/plan/forward"


def migrated(document: Document, like: Arrays) -> Document:
    """The same search, with as many rows in its buffer as a fresh one has in `like`."""
    if document.format > 5:
        return document
    arrays = dict(document.arrays)
    for name in filter(re.compile("buffer/(rows|needed|missing)").match, arrays):
        rows, capacity = arrays[name], len(like.get(name, ()))
        spare = np.repeat(rows[-1:] * (rows.dtype != bool), capacity, axis=0)
        arrays[name] = np.concatenate([rows, spare])[:capacity]
    if _FORWARD in like:
        arrays[_FORWARD] = np.zeros_like(like[_FORWARD])
    return document._replace(arrays=arrays)
