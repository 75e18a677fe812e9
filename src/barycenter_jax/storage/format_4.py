"""Opening format 4, in which an ordinary population went on under noise."""

import numpy as np

from barycenter_jax.storage.documents import Document


def migrated(document: Document) -> Document:
    """The same search, whose population has yet to notice the noise and hand over."""
    if document.format > 4 or "population/noisy" not in document.arrays:
        return document
    unaware = {"population/noisy": np.zeros_like(document.arrays["population/noisy"])}
    return document._replace(arrays=document.arrays | unaware)
