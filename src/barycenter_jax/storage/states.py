"""`save` and `load`, for the state between `ask` and `tell`."""

import os
from dataclasses import astuple
from pathlib import Path
from typing import Any

from barycenter_jax.methods.method import State
from barycenter_jax.storage import (
    documents,
    format_1,
    format_2,
    format_3,
    format_4,
    format_5,
    journal,
)
from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.fingerprints import describe, fingerprint
from barycenter_jax.storage.names import named


def _problem_of(name: str, state: State) -> dict[str, Any]:
    """What must be the same for a saved state to go on. `name` is the argument's."""
    if not isinstance(state, State):
        raise TypeError(
            f"{name} must come from a method's init, ask or tell, got {state!r}."
        )
    domain = state.domain
    return {
        "shape of x0": describe(state.space),
        "kind of method": state.family,
        "use of bounds": domain.box is not None,
        "number of constraints": list(domain.counts) if domain.counts.rows else None,
        "kinds of variable": domain.kinds and fingerprint(astuple(domain.kinds)),
    }


def save(path: str | os.PathLike[str], state: State) -> None:
    """Writes an ask/tell state to `path`, atomically and without pickle.

    >>> import tempfile, barycenter_jax as bj
    >>> method = bj.classic()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/search.npz", method.init(0, [2.0]))
    ...     state = load(f"{folder}/search.npz", like=method.init(0, [0.0]))
    >>> method.estimate(state).tolist()
    [2.0]

    Args:
      path: The file to write or replace.
      state: From a method's `init`, `ask` or `tell`.
    """
    document = Document("save", _problem_of("state", state), named(state))
    documents.replace_file(path, document.encode())


def load(path: str | os.PathLike[str], like: State) -> State:
    """Reads what `save` wrote, in this release or any earlier one.

    Args:
      path: The file.
      like: The structure, which the file does not hold: `method.init(...)` with the same
        method, and an x0 and options of the same form.

    Returns:
      The `State` that was saved.
    """
    problem, data = _problem_of("like", like), Path(path).read_bytes()
    if data.startswith(journal.MAGIC):
        raise ValueError(f"{path} was written by minimize_blackbox, not by save.")
    document = Document.decode(path, data, "save")
    if document.format == 1:
        document = format_1.migrated(document, None)
    document.check(path, problem)
    document = format_2.migrated(document, named(like), like.domain)
    document = format_3.migrated(document, named(like))
    document = format_5.migrated(format_4.migrated(document), named(like))
    return document.restored(path, like)
