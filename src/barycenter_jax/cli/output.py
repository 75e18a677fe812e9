"""What the commands' reports share."""

import os
import tempfile
from pathlib import Path
from typing import Any

import jax

from barycenter_jax.base.checks import needs_extra

_FORMATS = (
    ".png",
    ".pdf",
    ".svg",
    ".eps",
    ".ps",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".webp",
    "",
)


def device_name() -> str:
    device = jax.devices()[0]
    return " ".join(dict.fromkeys([device.platform, device.device_kind]))


def figure(columns: int = 1, width: float = 5.5, rows: int = 1) -> tuple[Any, Any]:
    """A figure that needs no display, and its axes."""
    with needs_extra("plot"):
        from matplotlib.figure import Figure

    canvas = Figure(figsize=(width * columns, 4 * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns)


def save(canvas: Any, path: Path) -> None:
    canvas.savefig(path, dpi=100)


def check_folder(folder: Path) -> None:
    """Fails before the work if no file could be saved there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot save in {folder}: {error.strerror}.") from None


def check_picture(path: Path) -> None:
    if path.is_dir() or path.suffix.lower() not in _FORMATS:
        raise ValueError(
            f"--out must be a file such as demo.png or demo.pdf, got {path}."
        )
    check_folder(path.parent)
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(f"cannot replace {path}.")
