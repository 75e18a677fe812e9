"""Keeping a black-box search's progress in a file, and knowing the file for its own."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.leaves import is_array, is_number
from barycenter_jax.drivers.blackbox.known import Known
from barycenter_jax.drivers.blackbox.progress import Log, Progress
from barycenter_jax.drivers.blackbox.stepper import exactly
from barycenter_jax.methods.protocol import Rule
from barycenter_jax.problem.constraints import Counts
from barycenter_jax.search.options import Options
from barycenter_jax.storage import format_1, format_2, journal
from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.fingerprints import describe, digest, fingerprint
from barycenter_jax.storage.names import Arrays, named

_KIND, _AWAITED, _SURVEYED = "minimize_blackbox", "awaited", "surveyed"
_SCHEDULE = "method's schedule"
# A schedule is known by its values at these steps: its program depends on JAX's version.
_STEPS = np.append(np.arange(256), np.geomspace(256, 2**30, 256)).astype(np.int32)
_ROW_TYPE = np.dtype("<f8")


def arrays_of(progress: Progress) -> Arrays:
    return named(progress.stepper.core) | named(progress.ledger)


def _schedule(options: Options) -> str | None:
    if not isinstance(sigma := getattr(options.method, "sigma", None), Closure):
        return None
    with exactly():
        values = jax.tree.leaves(jax.jit(jax.vmap(sigma))(_STEPS))
    return fingerprint([f"{x:.4g}" for leaf in values for x in np.ravel(leaf)])


class Checkpoint:
    def __init__(
        self,
        path: Path,
        options: Options,
        rule: Rule,
        args: tuple[Any, ...],
        known: Known | None,
    ) -> None:
        self.path, self.journal, self.args = path, journal.Journal(path), args
        self.written: Progress | None = None
        self.domain = options.domain
        doubts: list[str] = []
        kinds, counts = options.domain.kinds, options.domain.counts
        self.problem = {
            "shape of x0": describe(options.space),
            "x0": digest(options.space.ravel(options.starts, xp=np)),
            "bounds": digest(options.domain.box),
            "method": [
                type(options.method).__name__,
                rule.size,
                digest(options.method),
            ],
            _SCHEDULE: _schedule(options),
            "kind of method": rule.family,
            "key": digest(options.words),
            "args": fingerprint(args, doubts),
            "stochastic option": options.stochastic,
            "history option": bool(options.history),
            "known option": known and digest(known[:2]),
            "kinds of variable": kinds and fingerprint(astuple(kinds)),
            "use of constraints": list(map(bool, counts)) if counts.rows else None,
            "equality_tol": float(options.equality_tol) if counts.equalities else None,
        }
        if doubts:
            self._doubt(", ".join(dict.fromkeys(doubts)))

    def read(self) -> tuple[Document, np.ndarray] | None:
        """What the file holds, and its rows end to end. It is never changed by this."""
        try:
            data = self.path.read_bytes()
        except FileNotFoundError:
            return None
        rows = b""
        if journal.MAGIC.startswith(data[: len(journal.MAGIC)]):
            data, rows = self.journal.read(data)
        document = Document.decode(self.path, data, _KIND)
        problem = self.problem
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
            self._doubt("objects that the release which wrote it took no note of")
        return document, document.arrays.pop("history")

    def resumed(
        self, fresh: Progress, document: Document, rows: np.ndarray
    ) -> Progress:
        """The progress in the file. A part that it lacks stays as in `fresh`."""
        document = format_2.migrated(document, named(fresh.stepper.core), self.domain)
        core = document.restored(self.path, fresh.stepper.core)
        ledger = document.restored(self.path, jax.tree.map(np.asarray, fresh.ledger))
        table = list(rows.reshape(-1, fresh.width))
        log = fresh.log and Log(table, len(table))
        awaited = (
            tuple(document.arrays[_AWAITED]) if _AWAITED in document.arrays else None
        )
        cut = 1 + len(fresh.record.x)
        surveyed = {tuple(r[:cut]): r[cut:] for r in document.arrays.get(_SURVEYED, ())}
        stepper = fresh.stepper.with_core(core)
        self.written = Progress(stepper, ledger, log, awaited, surveyed)
        return self.written

    def write(self, progress: Progress, counts: Counts | None) -> None:
        """`counts` is None until an evaluation has shown how many constraints there are."""
        if progress is self.written:
            return
        problem = self.problem | {"number of constraints": counts}
        arrays = arrays_of(progress)
        if progress.awaited is not None:
            arrays[_AWAITED] = np.reshape(
                progress.awaited, (-1, len(progress.record.x))
            )
        if progress.surveyed:
            arrays[_SURVEYED] = np.array(
                [(*k, *v) for k, v in progress.surveyed.items()]
            )
        state = Document(_KIND, problem, arrays).encode()
        log, width = progress.log or Log([], 0), progress.width
        same_width = self.written is not None and self.written.width == width
        if same_width and self.journal.fits(state):
            known = self.journal.mark.length // (width * _ROW_TYPE.itemsize)
            self.journal.append(
                state, log.table(width, known).astype(_ROW_TYPE).tobytes()
            )
        else:
            self.journal.rewrite(state, log.table(width).astype(_ROW_TYPE).tobytes())
        self.written = progress

    def _doubt(self, what: str) -> None:
        checks.warn(
            f"args holds {what}, which cannot be compared with what {self.path} was "
            "written for. If that changes, give the search a new checkpoint."
        )
