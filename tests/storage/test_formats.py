"""Files that earlier releases wrote, with `tests/data/write.py`, open whole and go on."""

import json
import shutil
from pathlib import Path

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax.storage.documents import Document
from barycenter_jax.storage.names import named
from tests.data import (
    write,
    write_fits,
    write_noisy,
    write_phases,
    write_stages,
    write_wide,
)

FOLDERS = sorted(Path(write.__file__).parent.glob("format-*"))
CASES = [
    pytest.param(folder, *name.split("-"), id=f"{folder.name}-{name}")
    for folder in FOLDERS
    for name in json.loads((folder / "expected.json").read_text())
]


def expected(folder, *case):
    return json.loads((folder / "expected.json").read_text())["-".join(case)]


@pytest.mark.parametrize(
    "folder, name, bounds", [c for c in CASES if len(c.values) == 3]
)
def test_a_saved_state_goes_on(folder, name, bounds):
    method, then = write.METHODS[name], expected(folder, name, bounds)
    state = bj.load(folder / f"{name}-{bounds}", write.start(name, bounds))
    assert_allclose(method.estimate(state), then["estimate"], 1e-6)
    points, state = method.ask(state)
    if name in ("classic", "complex"):
        assert_allclose(points, then["next"], 1e-5)
    elif folder.name >= "format-4" or (
        folder.name == "format-2" and name != "surrogate"
    ):
        assert_allclose(points, then["next"], 1e-4)
    assert method.status(state) == bj.Status.RUNNING
    assert len(np.unique(points, axis=0)) > len(points) / 2
    if name not in ("classic", "complex"):
        assert named(state)["course/grain"] == np.finfo(np.float32).eps


@pytest.mark.parametrize(
    "folder, name, bounds, end", [c for c in CASES if len(c.values) == 4]
)
@pytest.mark.slow
def test_a_checkpoint_goes_on(folder, name, bounds, end, tmp_path):
    path, new = shutil.copy(folder / f"{name}-{bounds}-{end}", tmp_path), []
    paid = expected(folder, name, bounds, end)["values"]

    def fun(x, steepness):
        new.append(write.banana(x, steepness))
        return new[-1]

    for budget in write.BUDGET, 90, 90:
        result = write.search(fun, path, name, bounds, end, max_evals=budget)
        assert result.nfev == budget == len(paid + new)
        assert result.fun == min(paid + new) == write.banana(result.x)
    if result.history is not None:
        assert_array_equal(result.history.values, paid + new)
        assert_allclose(write.banana(result.history.points), paid + new)
    if name == "classic" and end != "finished":
        unbroken = write.search(write.banana, None, name, bounds, end)
        assert_allclose(write.banana(unbroken.estimate), (paid + new)[write.BUDGET - 1])
    with pytest.raises(ValueError, match="args"):
        write.search(
            fun,
            shutil.copy(folder / Path(path).name, tmp_path),
            name,
            bounds,
            end,
            args=(2,),
        )


PHASES = Path(write.__file__).parent / "phases-2"
STAGES = json.loads((PHASES / "expected.json").read_text())


def case_of(stem):
    name = stem.split("-")[0].replace("_", " ")
    return write_phases.CASES[name], 4.25 if "boxed" in name else 1


@pytest.mark.parametrize("stem", STAGES)
def test_a_state_from_any_stage_has_its_estimate(stem):
    case, _ = case_of(stem)
    state = bj.load(PHASES / f"{stem}-state", write_phases.start(case))
    assert_allclose(case.method.estimate(state), STAGES[stem]["estimate"], 1e-6)


@pytest.mark.parametrize("stem", STAGES)
@pytest.mark.slow
def test_a_checkpoint_from_any_stage_goes_on_to_the_minimum(stem, tmp_path):
    (case, least), values = case_of(stem), list(STAGES[stem]["values"])
    path = shutil.copy(PHASES / f"{stem}-checkpoint", tmp_path)
    result = write_phases.search(
        case, path, values, max_evals=3000, target=least + 1e-4
    )
    assert result.success and result.fun == min(values) and result.nfev == len(values)
    assert_array_equal(result.history.values[: len(values)], values)


THIRD = Path(write.__file__).parent / "phases-3"
WRITTEN = json.loads((THIRD / "expected.json").read_text())


@pytest.mark.parametrize("stem", [stem for stem in WRITTEN if stem.endswith("state")])
@pytest.mark.long
def test_a_state_of_format_3_asks_for_what_it_would_have(stem):
    case, then = write_stages.CASES[stem.split("-")[0]], WRITTEN[stem]
    state = bj.load(THIRD / stem, write_phases.start(case))
    assert_allclose(case.method.estimate(state), then["estimate"], 1e-6)
    points, ahead = case.method.ask(state)
    if "sweep" not in stem:  # A sweep is cut short.
        assert_allclose(points, then["next"], 1e-5, 1e-6)
        assert_allclose(case.method.ask(ahead)[0], then["after"], 1e-5, 1e-6)
    for _ in range(12):
        state, _ = write_phases.step(case, state)
    assert np.isfinite(case.method.estimate(state)).all()


@pytest.mark.parametrize(
    "stem", [stem for stem in WRITTEN if stem.endswith("checkpoint")]
)
@pytest.mark.slow
def test_a_checkpoint_of_format_3_goes_on_as_the_unbroken_run(stem, tmp_path):
    """That run is the later file of the same search, as far as rounding lets them agree."""
    name, values = stem.split("-")[0], list(WRITTEN[stem]["values"])
    case, paid = write_stages.CASES[name], len(values)
    result = write_phases.search(
        case, shutil.copy(THIRD / stem, tmp_path), values, max_evals=paid + 30
    )
    assert result.nfev == len(values) == paid + 30 and result.fun == min(values)
    assert_array_equal(result.history.values, values)
    runs = (
        then["values"]
        for other, then in WRITTEN.items()
        if other.startswith(name) and "values" in then
    )
    agreeing = 3 if case.method.surrogate or "sweep" in stem else 20
    # Today's search also tests its best point again now and then, so repeats are left out.
    theirs, ours = (
        [v for k, v in enumerate(run) if k >= paid and v not in run[:k]]
        for run in (max(runs, key=len)[: paid + agreeing], values)
    )
    if not theirs:
        pytest.skip("It goes on, but its search has no later file to compare with.")
    assert_allclose(ours[: len(theirs)], theirs, 1e-6)


@pytest.mark.parametrize("name", write_stages.EXTRAS)
def test_a_checkpoint_of_format_3_keeps_its_workers_errors_and_known_points(
    name, tmp_path
):
    values = list(WRITTEN[name]["values"])
    options = {} if name == "errors" else {"max_evals": len(values) + 20}
    result = write_stages.extra(
        name, shutil.copy(THIRD / name, tmp_path), values, **options
    )
    assert result.nfev == len(values) and result.fun <= min(WRITTEN[name]["values"])
    assert_array_equal(np.sort(result.history.values[: len(values)]), np.sort(values))
    assert (result.std is not None) == (name == "errors")


@pytest.mark.parametrize("folder", [None, FOLDERS[2]], ids=["today", "format-3"])
@pytest.mark.long
def test_a_file_with_one_wrong_bit_is_refused_or_read_right(folder, tmp_path):
    like, path = write.start("classic", "free"), tmp_path / "state"
    state = bj.load((folder or FOLDERS[-1]) / "classic-free", like)
    bj.save(path, state)
    data = (path if folder is None else folder / "classic-free").read_bytes()
    # Every byte of the archive's index, and some of the rest.
    index = data.index(b"PK\1\2")
    for place in *range(0, index, 11), *range(index, len(data)):
        wrong = bytearray(data)
        wrong[place] ^= 0x80 >> place % 8 * (place % 3 > 0)
        path.write_bytes(wrong)
        try:
            loaded = bj.load(path, like)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            chex.assert_trees_all_equal(loaded, state)


def test_a_part_that_a_file_lacks_starts_from_its_initial_value(tmp_path):
    method, path = write.METHODS["classic"], tmp_path / "state"
    like = write.start("classic", "free")
    bj.save(path, method.tell(like, [[3.0, 1.0]], [1.0]))
    document = Document.decode(path, path.read_bytes(), "save")
    del document.arrays["last move"]
    path.write_bytes(document.encode())
    state = bj.load(path, like)
    shift = method.ask(state)[0] - method.ask(like)[0]
    assert_allclose(shift, np.tile(np.subtract([3, 1], write.X0), (4, 1)), 1e-5)


NOISY = sorted(Path(write.__file__).parent.glob("noisy-*"))


@pytest.mark.parametrize("folder", NOISY, ids=lambda folder: folder.name)
@pytest.mark.long
def test_a_state_goes_on_from_the_middle_of_a_noisy_search(folder):
    method = bj.adaptive()
    state = bj.load(folder / "state", method.init(0, np.float32(write_noisy.X0)))
    assert write_noisy.mean(method.estimate(state)) < 0.5
    assert write_noisy.mean(method.estimate(write_noisy.asked(state, 100))) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("folder", NOISY, ids=lambda folder: folder.name)
@pytest.mark.parametrize("kind", write_noisy.KINDS)
def test_a_noisy_checkpoint_goes_on_to_an_honest_result(folder, kind, tmp_path):
    path, values = shutil.copy(folder / kind, tmp_path), [None] * write_noisy.PAID
    result = write_noisy.search(path, kind, values, 500)
    truth = write_noisy.mean(result.x)
    assert result.nfev == len(values) == 500 and not result.converged
    assert truth < 0.05 and abs(result.fun - truth) < 4 * result.fun_std


@pytest.mark.parametrize(("kind", "least"), [("limited", [0, 1]), ("noisy", [1, 2])])
@pytest.mark.long
def test_a_fit_that_was_stored_as_a_sum_goes_on(kind, least, tmp_path):
    path = shutil.copy(Path(write.__file__).parent / "fits-5" / kind, tmp_path)
    calls = [None] * write_fits.PAID
    result = write_fits.search(path, kind, calls)
    assert result.nfev == len(calls) > write_fits.PAID
    assert_allclose(result.x, least, atol=0.02)


@pytest.mark.parametrize("kind", write_wide.KINDS)
@pytest.mark.long
def test_a_checkpoint_from_before_descents_in_many_dimensions_goes_on(kind, tmp_path):
    path = shutil.copy(Path(write.__file__).parent / "wide-5" / kind, tmp_path)
    points = [None] * write_wide.PAID
    result = write_wide.search(path, kind, points, 400)
    assert result.nfev == len(points) == 400 and write_wide.mean(result.x) < 0.95
