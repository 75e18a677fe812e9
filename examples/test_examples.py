"""Runs the examples, and the Python blocks of the README and the docs."""

import gc
import re
import runpy
import sys
from pathlib import Path

import pytest

gc.set_threshold(200_000)  # Tracing makes very many objects, and few cycles.
ROOT = Path(__file__).parents[1]
# Three need gymnax, so .ci/run gives them an environment of their own.
SCRIPTS = sorted(
    set(ROOT.glob("examples/*.py"))
    - {ROOT / f"examples/{name}.py" for name in ("cartpole", "pendulum", "policy")}
    - {Path(__file__)}
)
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text())
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example_meets_its_goal(script, monkeypatch, capfd):
    monkeypatch.setattr(sys, "argv", [str(script)])
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        assert not stop.code
    assert capfd.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page_runs(page):
    exec(compile("\n".join(BLOCK.findall(page.read_text())), str(page), "exec"), {})


def test_the_reference_has_todays_docstrings():
    """If not, run `./run python docs/write_reference.py`."""
    writer = runpy.run_path(str(ROOT / "docs/write_reference.py"))
    assert writer["PAGE"].read_text() == writer["page"]()
