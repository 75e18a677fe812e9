"""Progress bars that compiled loops advance through a callback."""

import itertools
import threading
from typing import Any

import jax
from tqdm.auto import tqdm

TICKS = 100

_tickets = itertools.count()
_bars: dict[int, Any] = {}
_lock = threading.Lock()


def new_ticket() -> int:
    """A name for one bar. It is a number, so a new bar compiles nothing."""
    return next(_tickets)


def open_bar(total: float) -> Any:
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(total=total, bar_format=layout)


def _advance(ticket: Any, ticks: Any, *, weight: int, total: int) -> None:
    with _lock:
        if int(ticket) not in _bars:
            _bars[int(ticket)] = open_bar(total * TICKS)
        bar = _bars[int(ticket)]
        bar.update(int(ticks) * weight)
        if bar.n >= bar.total:
            _bars.pop(int(ticket)).close()


def report(ticket: jax.Array, ticks: jax.Array, *, weight: int, total: int) -> None:
    """Adds `ticks` for `weight` of `total` workers. Each must report `TICKS` in all."""

    def advance(ticket: Any, ticks: Any) -> None:
        if ticks > 0:
            _advance(ticket, ticks, weight=weight, total=total)

    jax.lax.cond(
        ticks > 0, lambda: jax.debug.callback(advance, ticket, ticks), lambda: None
    )
