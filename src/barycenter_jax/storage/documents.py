"""The unit of storage: named arrays and a JSON header, as an npz archive without pickle."""

import contextlib
import io
import json
import os
import secrets
import shutil
import struct
import zipfile
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.storage.names import Arrays, restore

FORMAT = 6
PRODUCT = "barycenter-jax"
_END_OF_ZIP = struct.Struct("<4s6xH10x")  # its mark, and the number of members


def damaged(path: Any) -> ValueError:
    """The error for a file that cannot be read."""
    return ValueError(
        f"{path} is truncated or damaged. Restore it from a copy, or move it away to "
        "start again."
    )


def mismatched(path: Any, cause: Any) -> ValueError:
    """The error for a file that was written for another problem."""
    return ValueError(
        f"{path} is from another problem: {cause}. Use the arguments that it was "
        "written with, or another path."
    )


class Document(NamedTuple):
    """The contents of one file."""

    kind: str  # the call that wrote it
    problem: dict[str, Any]  # what must be the same for the search to go on
    arrays: Arrays
    format: int = FORMAT

    def encode(self) -> bytes:
        """The bytes of the archive."""
        header = {"product": PRODUCT, "format": self.format, "kind": self.kind}
        text = json.dumps(header | {"problem": self.problem})
        arrays: dict[str, Any] = {"header": np.array(text), **self.arrays}
        try:
            np.savez(buffer := io.BytesIO(), **arrays)
        except (
            ValueError
        ) as error:  # After Ctrl-C, zipfile complains of an open member.
            raise error.__context__ or error from None
        return buffer.getvalue()

    @classmethod
    def decode(cls, path: Any, data: bytes, kind: str) -> Self:
        """Reads the bytes of `path`, or raises unless the call `kind` wrote them."""
        not_ours = ValueError(
            f"{path} is not a saved search of {PRODUCT}, or is damaged."
        )
        if not b"PK".startswith(data[:2]):
            raise not_ours
        try:
            arrays = _unzipped(data)
        except Exception as error:  # Which one depends on the byte that is wrong.
            raise damaged(path) from error
        try:
            header = json.loads(str(arrays.pop("header")))
            ours = header["product"] == PRODUCT
        except (KeyError, TypeError, ValueError):
            ours = False
        if not ours:
            raise not_ours
        if header["format"] > FORMAT:
            raise ValueError(
                f"{path} has format version {header['format']}, and this release reads "
                f"up to version {FORMAT}. Upgrade {PRODUCT}."
            )
        if header["kind"] != kind:
            raise ValueError(f"{path} was written by {header['kind']}, not by {kind}.")
        return cls(kind, header["problem"], arrays, header["format"])

    def check(self, path: Any, problem: dict[str, Any]) -> None:
        """Raises unless the file is of that problem. An entry that it lacks stands for None."""
        for name, expected in problem.items():
            if self.problem.get(name) != json.loads(json.dumps(expected)):
                raise mismatched(path, f"its {name} differs")

    def restored(self, path: Any, like: PyTree) -> PyTree:
        """The tree `like`, with this document's arrays."""
        try:
            return restore(self.arrays, like)
        except ValueError as error:
            raise mismatched(path, error) from None


def _unzipped(data: bytes) -> Arrays:
    """An archive's arrays. `np.load` would miss a lost member, and skip some checksums."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if _END_OF_ZIP.unpack(data[-_END_OF_ZIP.size :]) != (b"PK\5\6", len(members)):
        raise zipfile.BadZipFile("The list of members is incomplete.")
    return {
        name.removesuffix(".npy"): np.load(io.BytesIO(member), allow_pickle=False)
        for name, member in members.items()
        if name.endswith(".npy")
    }


def replace_file(path: Any, data: bytes) -> None:
    """Replaces a file in one step, so that a kill leaves the old one or the new one."""
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    # The new name outlasts a power cut only once its folder is on disk. Some systems refuse.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
