"""What the commands' reports share."""

from pathlib import Path
from typing import Any

import jax

from barycenter_jax.base.extras import needs_extra


def device_name() -> str:
    device = jax.devices()[0]
    return " ".join(dict.fromkeys([device.platform, device.device_kind]))


def figure(columns: int = 1, width: float = 5.5, **options: Any) -> tuple[Any, Any]:
    """A figure that needs no display, and its axes."""
    with needs_extra("plot"):
        from matplotlib.figure import Figure

    canvas = Figure(figsize=(width * columns, 4), layout="constrained")
    return canvas, canvas.subplots(1, columns, **options)


def save(canvas: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=100)
