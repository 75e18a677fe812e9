"""Progress bars that a loop advances, through a callback if it is compiled."""

import itertools
import threading
from typing import Any

import jax
from tqdm.auto import tqdm

from barycenter_jax.base import xp

TICKS = 100  # that each worker reports, from its start to its end

_ids = itertools.count()
_bars: dict[int, Any] = {}
_lock = threading.Lock()


def new_id() -> int:
    """A number for a new bar. It can be traced, so a new bar compiles nothing."""
    return next(_ids)


def open_bar(total: float) -> Any:
    """A bar on standard error, which is full at `total`."""
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(total=total, bar_format=layout)


def _advance(bar_id: Any, ticks: Any, total: int) -> None:
    """Moves a bar on. The first report opens it, and the last closes it."""
    with _lock:
        if int(bar_id) not in _bars:
            _bars[int(bar_id)] = open_bar(total * TICKS)
        bar = _bars[int(bar_id)]
        bar.update(int(ticks))
        if bar.n >= bar.total:
            _bars.pop(int(bar_id)).close()


def report(bar_id: Any, ticks: Any, total: int) -> None:
    """Adds `ticks` to a bar that `total` workers share. Each must report `TICKS` in all."""

    def advance(bar_id: Any, ticks: Any) -> None:
        if ticks > 0:
            _advance(bar_id, ticks, total)

    if not xp.is_jax(bar_id, ticks):
        return advance(bar_id, ticks)
    jax.lax.cond(
        ticks > 0, lambda: jax.debug.callback(advance, bar_id, ticks), lambda: None
    )
