"""Writes a search in each phase with the installed release: `python write_stages.py FOLDER`.

Beside the files goes `expected.json`, with what that release reported for each. Run it from
the root of the checkout.
"""

import contextlib
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import barycenter_jax as bj
from tests.data.write_phases import BOX, Case, search, start, step

PHASES = "scale", "trust", "local", "sweep", "swaps", "population"
CASES = {
    "plain": Case(bj.adaptive(), (), {}),
    "pairs": Case(bj.adaptive(population=2), (), {"bounds": BOX}),
    "surrogate": Case(bj.adaptive(surrogate=True), (), {"bounds": BOX}),
    "limited": Case(bj.adaptive(surrogate=True), (), {"constraints": True}),
    "mixed": Case(
        bj.adaptive(surrogate=True),
        (),
        {"integers": [False, True, False], "categories": [0, 0, 4]},
    ),
}
# Checkpoints that hold more than the method: the options, and where the run is interrupted.
EXTRAS = {
    "workers": ({"workers": 3}, 40),
    "errors": ({"errors": "chi2", "max_evals": 400}, 230),
    "known": ({"known": ([[-1.0, 1.0, 1.0], [-0.6, 0.6, 2.0]], [8.0, 5.96])}, 12),
}
LONGEST = 4000


def phase_in(data):
    """The phase that the last state in a file's bytes stands in."""
    from barycenter_jax.storage.documents import Document
    from barycenter_jax.storage.journal import MAGIC, Journal

    kind = "minimize_blackbox" if data.startswith(MAGIC) else "save"
    data = Journal(None).read(data)[0] if data.startswith(MAGIC) else data
    return PHASES[Document.decode(None, data, kind).arrays["course/stage"][0]]


def states(folder, name, case):
    """Each phase's file is written in its third round of asking, with an ask open."""
    state, count, seen = start(case), 0, []
    while count < LONGEST:
        state, asked = step(case, state)
        count += asked
        waiting = case.method.ask(state)[1]
        bj.save(draft := folder / "draft", state)
        seen.append(phase_in(draft.read_bytes()))
        draft.unlink()
        if seen.count(seen[-1]) == (1 if seen[-1] == "scale" else 3):
            bj.save(path := folder / f"{name}-{seen[-1]}-state", state)
            yield (
                path.name,
                {
                    "estimate": case.method.estimate(state).tolist(),
                    "next": case.method.ask(state)[0].tolist(),
                    "after": case.method.ask(waiting)[0].tolist(),
                },
            )


def checkpoints(folder, name, case):
    """The file as it stood at each phase's third evaluation, as a kill would leave it."""
    draft, seen, found = folder / "draft", [], {}

    class Copying(list):
        def append(self, value):
            seen.append(phase_in(data := draft.read_bytes()))
            if seen.count(seen[-1]) == 3:
                (path := folder / f"{name}-{seen[-1]}-checkpoint").write_bytes(data)
                found[path.name] = {"values": list(self)}
            super().append(value)

    search(case, draft, Copying(), max_evals=LONGEST // 2)
    draft.unlink()
    return found


def extra(name, path, values, stop=None, **options):
    options = EXTRAS[name][0] | options
    with ThreadPoolExecutor(1) as pool:
        executor = {"executor": pool} if "workers" in options else {}
        return search(CASES["surrogate"], path, values, stop, **options | executor)


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for name, case in CASES.items():
        expected |= dict(states(folder, name, case)) | checkpoints(folder, name, case)
    for name, (_, stop) in EXTRAS.items():
        with contextlib.suppress(KeyboardInterrupt):
            extra(name, folder / name, values := [], stop)
        expected[name] = {"values": values}
    (folder / "expected.json").write_text(json.dumps(expected))
