from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax.storage.documents import Document

X0 = {"w": np.float32([0, 0]), "key": jax.random.key(1)}


def test_a_loaded_state_goes_on_as_the_saved_one(tmp_path):
    method = bj.classic(population=3, momentum=0.5)
    points, state = method.ask(method.init(0, X0, (-1, 1)))
    state = method.tell(state, points, [1, 2, 3])
    bj.save(tmp_path / "state", state)
    loaded = bj.load(tmp_path / "state", method.init(7, X0, (-9, 9)))
    assert_array_equal(method.ask(loaded)[0]["w"], method.ask(state)[0]["w"])
    assert method.estimate(loaded)["key"] == X0["key"]
    with pytest.raises(ValueError, match="another problem"):
        bj.load(tmp_path / "state", method.init(0, X0))


@pytest.mark.parametrize(
    "method", [bj.classic(), bj.adaptive()], ids=["classic", "adaptive"]
)
def test_format_1_still_opens(method, request):
    """Each file's search started at 0 in (-9, 9), and was told (0.5, 1) with value 1."""
    path = (
        Path(__file__).parents[1]
        / "data/format-1"
        / f"{request.node.callspec.id}-1.npz"
    )
    state = bj.load(path, method.init(0, np.float32([5, 5]), (-6, 6)))
    assert_allclose(method.estimate(state), [0.5, 1])


def test_other_files_are_refused_with_their_cause(tmp_path):
    state, path = bj.classic().init(0, 0.0), tmp_path / "state.npz"
    path.write_text("x,y\n1,2\n")
    with pytest.raises(ValueError, match="not a saved search"):
        bj.load(path, state)
    np.savez(path, x=1)
    with pytest.raises(ValueError, match="not a saved search"):
        bj.load(path, state)
    path.write_bytes(Document("save", {}, {}, format=99).encode())
    with pytest.raises(ValueError, match="version 99"):
        bj.load(path, state)
