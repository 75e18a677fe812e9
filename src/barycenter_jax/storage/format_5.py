"""Opening format 5, whose buffer was shorter where a search has since gained a phase."""

import re

import numpy as np

from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.names import Arrays


def migrated(document: Document, like: Arrays) -> Document:
    """The same search, with as many rows in its buffer as a fresh one has in `like`."""
    if document.format > 5:
        return document
    arrays = dict(document.arrays)
    for name in filter(re.compile("buffer/(rows|needed|missing)").match, arrays):
        rows, capacity = arrays[name], len(like.get(name, ()))
        spare = np.repeat(rows[-1:] * (rows.dtype != bool), capacity, axis=0)
        arrays[name] = np.concatenate([rows, spare])[:capacity]
    return document._replace(arrays=arrays)
