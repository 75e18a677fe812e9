"""Progress bars that a loop advances, through a callback if it is compiled."""

import itertools
import math
import threading
from typing import Any

import jax
from tqdm.auto import tqdm

from barycenter_jax.base import xp

TICKS = 100  # that each worker reports, from its start to its end

_ids = itertools.count()
_bars: dict[int, tuple[Any, float]] = {}  # each with its best value
_lock = threading.Lock()


def new_id() -> int:
    """A number for a new bar. It can be traced, so a new bar compiles nothing."""
    return next(_ids)


def open_bar(total: float) -> Any:
    """A bar on standard error, which is full at `total`."""
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(total=total, bar_format=layout)


def move(bar: Any, by: int, best: Any) -> None:
    """Moves a bar on, and has it show the `best` value."""
    if best < math.inf:
        bar.set_postfix_str(f"best {float(best):.6g}", refresh=False)
    bar.update(by)


def _advance(bar_id: Any, ticks: Any, best: Any, total: int) -> None:
    """Moves a bar on. The first report opens it, and the last closes it."""
    with _lock:
        if int(bar_id) not in _bars:
            _bars[int(bar_id)] = open_bar(total * TICKS), math.inf
        bar, least = _bars.pop(int(bar_id))
        move(bar, int(ticks), least := min(least, float(best)))
        if bar.n < bar.total:
            _bars[int(bar_id)] = bar, least
        else:
            bar.close()


def report(bar_id: Any, ticks: Any, total: int, best: Any = math.inf) -> None:
    """Adds `ticks` to a bar that `total` workers share. Each must report `TICKS` in all."""

    def advance(bar_id: Any, ticks: Any, best: Any) -> None:
        if ticks > 0:
            _advance(bar_id, ticks, best, total)

    if not xp.is_jax(bar_id, ticks):
        return advance(bar_id, ticks, best)
    jax.lax.cond(
        ticks > 0,
        lambda: jax.debug.callback(advance, bar_id, ticks, best),
        lambda: None,
    )
