import json
import subprocess
import sys

import jax
import matplotlib.image
import numpy as np
import pytest
from numpy.testing import assert_allclose

import barycenter_jax as bj
from barycenter_jax import plots
from barycenter_jax.cli import check_cases, landscape, main, paper
from barycenter_jax.problems import EXPERIMENTS
from barycenter_jax.theory import cases


@pytest.mark.slow
def test_demo(tmp_path, capsys, monkeypatch):
    arguments = [
        "demo",
        "--searches",
        "32",
        "--seed",
        "1",
        "--out",
        str(tmp_path / "a.png"),
    ]
    assert main(arguments) == 0
    assert matplotlib.image.imread(tmp_path / "a.png").std() > 0
    rows = [
        line.split()
        for line in capsys.readouterr().out.splitlines()
        if line.startswith("canoe")
    ]
    assert [row[1] for row in rows] == ["classic", "adaptive", "adaptive"] and float(
        rows[2][4]
    ) < 1e-6
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(arguments) == 0
    assert 'pip install ".[plot]"' in capsys.readouterr().out


@pytest.mark.slow
def test_verify_agrees_on_every_case_and_can_say_no(tmp_path, capsys, monkeypatch):
    assert main(["verify", "--samples", "4e5", "--json", "--plot", str(tmp_path)]) == 0
    report = json.loads(capsys.readouterr().out)
    assert [check["verdict"] for check in report["checks"]] == ["agrees"] * 10
    assert len(list(tmp_path.glob("*.png"))) == 2
    wide = cases.SWEEPS["2 variance"].check
    monkeypatch.setattr(
        cases, "CHECKS", {"wide": lambda **options: wide(1.0, **options)}
    )
    assert main(["verify", "--samples", "20000"]) == 1
    assert "disagrees" in capsys.readouterr().out


@pytest.mark.slow
def test_paper_draws_six_figures_of_median_runs(tmp_path):
    assert main(["paper", "--out", str(tmp_path / "new")]) == 0
    assert len(list(tmp_path.glob("new/*.png"))) == 6
    banana = EXPERIMENTS["banana"]
    assert banana.fun(paper.median_run(banana, 0).estimate) == pytest.approx(
        0.643, rel=0.25
    )


def test_plots_take_any_history():
    def fun(p):
        return float(p["a"] @ p["a"]) + max(p["b"], 0) - 1

    x0 = {"a": np.ones(2), "b": 1.0}
    result = bj.minimize_blackbox(fun, x0, method=bj.classic(), target=0, history=True)
    used = int(result.nfev)
    assert_allclose(
        plots.plot_values(result, fun).lines[0].get_ydata(),
        result.history.values[:used],
    )
    path = plots.plot_path(result, coordinates=(0, 2)).lines[1]
    assert_allclose(path.get_ydata(), result.history.estimates["b"][:used])


@pytest.mark.parametrize(
    "arguments, status, words",
    [
        (["--version"], 0, bj.__version__),
        (["demo", "--help"], 0, "--searches"),
        (["demo", "--searches", "0"], 2, "at least 1"),
    ],
)
def test_usage(arguments, status, words, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == status and words in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["demo", "--out", "file/a.png"], "cannot save in file"),
        (["demo", "--out", "a.txt"], "--out must be"),
        (["demo", "--searches", "1e12"], "Lower --searches"),
        (["paper", "--out", "file"], "cannot save in file"),
        (["verify", "--samples", "1e30"], "samples must be under"),
    ],
)
def test_a_command_refuses_before_it_works(
    arguments, words, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out


@pytest.mark.long
def test_a_closed_pipe_ends_the_command_quietly(tmp_path):
    command = [
        sys.executable,
        "-uc",
        "import barycenter_jax.cli as c; exit(c.main(['demo']))",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, cwd=tmp_path
    ) as run:
        run.stdout.close()
        assert (run.stderr.read(), run.wait()) == (b"", 141)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_maps_mark_the_true_minimizer(name):
    fun, marked = EXPERIMENTS[name].fun, np.float32(landscape._PLACES[name][0])
    around = marked + np.random.default_rng(0).normal(0, 0.05, (10**4, 2))
    assert fun(marked) < jax.vmap(fun)(around).min() + 1e-5


def test_check_goes_on_after_a_wrong_answer_or_an_error_and_says_so(
    capsys, monkeypatch
):
    def broken(random, small):
        raise MemoryError("out of memory")

    formula = check_cases.CASES["the formula"]
    monkeypatch.setattr(
        check_cases, "CASES", {"broken": broken, "the formula": formula}
    )
    assert main(["check", "--small", "--json"]) == 1
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert (
        "out of memory" in rows[0]["detail"]
        and rows[-1]["right"]
        and rows[-1]["same_bits"]
    )
    del check_cases.CASES["broken"]
    assert main(["check", "--small"]) == 0
    monkeypatch.setattr(
        check_cases, "barycenter", lambda x, f, nu: bj.barycenter(x, f, 1.01 * nu)
    )
    assert main(["check", "--small"]) == 1 and "WRONG" in capsys.readouterr().out
    assert main(["check", "--require", "tpu"]) == 2 and "tpu" in capsys.readouterr().err
