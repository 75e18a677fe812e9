"""Keeping a black-box search in a file, and refusing a file of another search."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any

import jax
import numpy as np

from barycenter_jax.base.closures import Closure
from barycenter_jax.base.leaves import is_array, is_number
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Array
from barycenter_jax.methods.protocol import Report, Rule
from barycenter_jax.methods.repeats import RETESTS_OF_A_COUNT
from barycenter_jax.problem.constraints import Counts
from barycenter_jax.search.options import Options
from barycenter_jax.search.record import Record
from barycenter_jax.storage import (
    format_1,
    format_2,
    format_3,
    format_4,
    format_5,
    journal,
)
from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.fingerprints import describe, digest, fingerprint
from barycenter_jax.storage.functions import Function
from barycenter_jax.storage.names import Arrays, named, restore

from .calls import Call, Ledger, Log, Purpose, outcomes_of, residuals_of
from .known import Known
from .task import Task

_KIND = "minimize_blackbox"
_COLUMNS = "purposes", "numbers", "points", "outcomes", "returned", "booked"
_RESIDUALS = "calls/residuals"
_SCHEDULE, _PARTS = "method's schedule", "parts of fun"
# A schedule is known by its values at these steps: its program depends on JAX's version.
_STEPS = np.append(np.arange(256), np.geomspace(256, 2**30, 256)).astype(np.int32)
_ROW_TYPE = np.dtype("<f8")
# Another machine may round a simulator otherwise, by about this share.
_SAME_VALUE = 1e-6
_SCATTERS = 4  # A stored value may be the luckiest of many, by so many deviations.


def _state_of(ledger: Ledger) -> Arrays:
    """The arrays of the method and of the record, by their names in files."""
    return (
        named(ledger.search.clock) | named(ledger.search.state) | named(ledger.record)
    )


def _with_state(ledger: Ledger, restored: Callable[[Any], Any]) -> Ledger:
    """The ledger with `restored` applied to each part that `_state_of` stores."""
    search = ledger.search
    search = replace(search, clock=restored(search.clock), state=restored(search.state))
    return ledger._replace(search=search, record=restored(ledger.record))


def _calls_of(ledger: Ledger) -> Arrays:
    """The table of calls as arrays. One that has not returned is kept if the search waits."""
    calls = [
        c for c in ledger.calls if c.outcome is not None or c.purpose == Purpose.SEARCH
    ]
    columns: tuple[Any, ...] = (
        np.array([call.purpose for call in calls], np.int8),
        np.array([call.number for call in calls], np.int64),
        np.array([call.point for call in calls]),
        outcomes_of(calls, ledger.functions),
        np.array([call.outcome is not None for call in calls], bool),
        np.array([call.is_recorded for call in calls], bool),
    )
    arrays = {f"calls/{name}": x for name, x in zip(_COLUMNS, columns, strict=True)}
    return arrays | ({_RESIDUALS: residuals_of(calls)} if ledger.has_residuals else {})


def _calls_in(arrays: Arrays) -> tuple[Call, ...]:
    """The reverse of `_calls_of`."""
    rows = zip(*(arrays[f"calls/{name}"] for name in _COLUMNS), strict=True)
    calls = tuple(
        Call(
            Purpose(purpose),
            int(number),
            point,
            outcome if returned else None,
            bool(is_recorded),
        )
        for purpose, number, point, outcome, returned, is_recorded in rows
    )
    for call, residuals in zip(calls, arrays.get(_RESIDUALS, ()), strict=False):
        call.residuals = None if np.isnan(residuals).all() else residuals
    return calls


def resize_constraints(old: Ledger, fresh: Ledger) -> Ledger:
    """`old`, resized to the number of constraints that `fresh` has.

    That number shows with the first evaluation that succeeds, so all calls in `old` have
    failed.
    """
    shapes = {name: array.shape for name, array in _state_of(fresh).items()}
    arrays = {n: a for n, a in _state_of(old).items() if a.shape == shapes.get(n)}
    log = old.log
    if log is not None:
        shared = old.width - old.functions + 1
        table = np.full((log.length, fresh.width), np.nan)
        table[:, :shared] = log.table(old.width)[:, :shared]
        log = log._replace(shared=list(table))
    for call in old.calls:
        call.outcome = None if call.outcome is None else call.outcome[:1]
    ledger = _with_state(fresh, lambda like: restore(arrays, like))
    return ledger._replace(calls=old.calls, log=log)


def _schedule(options: Options) -> str | None:
    """A fingerprint of the method's schedule for sigma, if it has one."""
    if not isinstance(sigma := options.method.sigma, Closure):
        return None
    values = jax.tree.leaves(jax.jit(jax.vmap(sigma))(_STEPS))
    return fingerprint([f"{x:.4g}" for leaf in values for x in np.ravel(leaf)])


def _read(path: Path, file: journal.Journal) -> tuple[Document, bytes] | None:
    """The file's document and its rows of history; None if there is no file."""
    try:
        data, rows = path.read_bytes(), b""
    except FileNotFoundError:
        return None
    if journal.MAGIC.startswith(data[: len(journal.MAGIC)]):
        data, rows = file.read(data)
    return Document.decode(path, data, _KIND), rows


def is_of_a_sum(path: Path | None) -> bool:
    """Whether a file's search has not read residuals, as once under constraints or noise."""
    stored = path and _read(path, journal.Journal(path))
    return bool(stored and not stored[0].problem.get("use of residuals"))


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Refuses at once if another run has that path. The lock dies with its holder."""
    import filelock  # Its import takes longer than a short search.

    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist.")
    marker = path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(marker, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise RuntimeError(
            f"{path} is in use by another run. Wait for it to end, or give this run "
            "another checkpoint."
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release()


class Checkpoint:
    """A file, and a description of the problem that the file must match."""

    def __init__(
        self,
        path: Path,
        options: Options,
        rule: Rule,
        task: Task,
        known: Known | None,
    ) -> None:
        self.path, self.journal, self.args = path, journal.Journal(path), task.args
        self.function, self.has_run = Function(task.functions), False
        self.written: tuple[Ledger, int] | None = None  # with its count of evaluations
        self.domain = options.domain
        self.unreadable: list[str] = []  # what args holds that has no fingerprint
        kinds, counts = options.domain.kinds, options.domain.counts
        self.problem = {
            "shape of x0": describe(options.space),
            "x0": digest(options.space.ravel(options.starts)),
            "bounds": digest(options.domain.box),
            "method": [
                type(options.method).__name__,
                rule.size,
                digest(options.method),
            ],
            _SCHEDULE: _schedule(options),
            "kind of method": rule.family,
            "key": digest(options.key_data),
            "args": fingerprint(task.args, self.unreadable),
            "stochastic option": options.stochastic,
            "use of residuals": options.context.has_residuals or None,
            "history option": bool(options.history),
            "known option": known and digest(known[:2]),
            "kinds of variable": kinds and fingerprint(astuple(kinds)),
            "use of constraints": list(map(bool, counts)) if counts.rows else None,
            "equality_tol": float(options.equality_tol) if counts.equalities else None,
        }

    def read(self) -> tuple[Document, np.ndarray] | None:
        """The file's document and its history as a flat array; None if there is no file."""
        if (stored := _read(self.path, self.journal)) is None:
            return None
        document, rows = stored
        problem = self.problem
        self.function.compare(document.problem.get(_PARTS))
        if document.format < 3:
            problem = problem | {
                _SCHEDULE: None,
                "args": fingerprint(self.args, by_name=True),
            }
        if document.format > 1:
            document.check(self.path, problem)
            return document, np.frombuffer(rows, _ROW_TYPE)
        leaves = jax.tree.leaves(self.args)
        numbers = [leaf for leaf in leaves if is_array(leaf) or is_number(leaf)]
        document = format_1.migrated(document, self.domain.box)
        document.check(self.path, problem | {"args": digest(numbers)})
        if len(numbers) < len(leaves):
            self.unreadable.append("objects")
        return document, document.arrays.pop("history")

    def resume(self, fresh: Ledger, document: Document, rows: np.ndarray) -> Ledger:
        """The ledger in the file. A part that it lacks stays as in `fresh`."""
        like = _state_of(fresh)
        document = format_2.migrated(document, like, self.domain)
        document = format_4.migrated(format_3.migrated(document, like))
        document = format_5.migrated(document, like)
        table = list(rows.reshape(-1, fresh.width))
        ledger = _with_state(
            fresh, lambda like: document.restored(self.path, like)
        )._replace(
            calls=_calls_in(document.arrays), log=fresh.log and Log(table, len(table))
        )
        self.written = ledger, ledger.nfev
        return ledger

    def write(
        self, ledger: Ledger, counts: Counts | None, residuals: int, is_last: bool
    ) -> None:
        """Saves the ledger, if it has changed.

        `counts` is None until an evaluation has shown how many constraints there are.
        """
        before, nfev = self.written or (None, 0)
        has_run = before is not None and ledger.nfev > nfev
        is_due = is_last or (has_run and not self.has_run)
        is_new = is_due and self.function.forget_changes()
        self.has_run |= has_run
        if ledger is before and ledger.nfev == nfev and not is_new:
            return
        problem = self.problem | {
            "number of constraints": counts,
            _PARTS: self.function.parts,
        }
        problem |= {"number of residuals": residuals} if residuals else {}
        state = Document(_KIND, problem, _state_of(ledger) | _calls_of(ledger)).encode()
        log, width = ledger.log or Log([], 0), ledger.width
        if before is not None and before.width == width and self.journal.fits(state):
            known = self.journal.mark.length // (width * _ROW_TYPE.itemsize)
            self.journal.append(
                state, log.table(width, known).astype(_ROW_TYPE).tobytes()
            )
        else:
            self.journal.rewrite(state, log.table(width).astype(_ROW_TYPE).tobytes())
        self.written = ledger, ledger.nfev

    def confirm(
        self, record: Record, report: Report, evaluate: Callable[[Array, int], float]
    ) -> None:
        """Where fingerprints cannot tell, refuses a file whose best value has changed."""
        if (self.unreadable or self.function.differs) and record.nfev:
            self._retest(record, report, evaluate)
        self.function.accept()

    def _retest(
        self, record: Record, report: Report, evaluate: Callable[[Array, int], float]
    ) -> None:
        x, stored, deviation = record.x, float(record.value), 0.0
        if (noise := report.noise) is not None and noise.is_present:
            x, stored = report.estimate, float(noise.level)
            deviation = float(noise.deviation)
        if not np.isfinite(stored):
            return
        values: list[float] = []
        # Under noise, it must have changed by far more than the values scatter.
        for number in range(RETESTS_OF_A_COUNT):
            values.append(evaluate(x, number))
            slack = _SCATTERS * max(np.ptp(values), deviation)
            if abs(values[-1] - stored) <= slack + _SAME_VALUE * abs(stored):
                return
        raise ValueError(
            f"The checkpoint {self.path} is of another function: its best value was "
            f"{stored}, and is now {values[-1]}. Give this search a new checkpoint."
        )
