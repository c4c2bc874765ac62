import json
import os
import subprocess
import sys

import pytest
from models import build, random_linear, scalars
from samples import MPS, OPTIMUM, saved

from bilevel_dsl.cli.main import main


@pytest.fixture
def run(capfd):
    def call(*arguments):
        return main(list(map(str, arguments))), *capfd.readouterr()

    return call


def test_solve_then_check_the_solution(tmp_path, run):
    model, solution = saved(tmp_path), tmp_path / "out.sol"
    code, out, err = run("solve", model, "--json", "--solution", solution)
    report = json.loads(out)
    assert (code, err, report["status"], report["value"], report["solution"]) == (
        0,
        "",
        "optimal",
        OPTIMUM,
        {"x": 2, "y": 2},
    )
    assert run("check", model, "--solution", solution)[0] == 0
    solution.write_text("x 2\ny 4\n")
    code, out, _ = run("check", model, "--solution", solution, "--json")
    assert (code, json.loads(out)["follower_gap"]) == (1, 2)


def test_exit_codes_tell_the_outcomes_apart(tmp_path, run):
    x, y = scalars((0, None), (0, None))
    models = {
        0: (build(x, y, x, y), []),
        3: (build(x, y, x, y), ["--method", "direct"]),
        5: (build(x, y, x, y, [], [y >= 1]), []),
        6: (build(x, y, -x, y), []),
        7: (build(x, y, x, y), ["--time-limit", 0]),
    }
    for expected, (problem, flags) in models.items():
        problem.write(tmp_path / "p.mps")
        code, out, _ = run("solve", tmp_path / "p.mps", "--json", "--verbose", *flags)
        assert (code, "status" in json.loads(out)) == (expected, True)


def test_a_reformulation_and_a_backend_run_when_they_are_named(tmp_path, run):
    model = saved(tmp_path, MPS.replace("INTORG", "INTEND"))
    report = json.loads(run("solve", model, "--json", "--reformulation", "mpec", "--backend", "scipy")[1])
    assert (report["reformulation"], report["backend"]) == ("mpec", "scipy")


def test_check_compile_and_backends(tmp_path, run):
    model = saved(tmp_path, MPS.replace("INTORG", "INTEND").replace(" x ", " x\x1b[2J "))
    code, out, _ = run("check", model)
    assert (code, out.split(":")[0]) == (0, "certified")
    out = run("compile", model, "--reformulation", "mpec")[1]
    assert "MPEC" in out and r"x\x1b[2J" in out and "\x1b" not in out
    assert "highs     ready" in run("backends")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "missing.mps"], "missing.mps: cannot be read"),
        (["solve", "m.mps", "--method", "globl"], "Did you mean 'global'"),
        (["solve", "m.mps", "--solution", "nowhere/out"], "cannot be written"),
        (["solve", "m.mps", "--solution", "m.aux"], "is the model itself"),
        (["compile", "m.mps"], "y is integer"),
        (["check", "m.mps", "--solution", "part.sol"], "'y' has no value"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, run, monkeypatch, arguments, message):
    monkeypatch.chdir(saved(tmp_path).parent)
    (tmp_path / "part.sol").write_text("x 2\n")
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_help_loads_no_solver():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bilevel_dsl", "--help"], capture_output=True, text=True
    )
    assert (done.returncode, "exit codes" in done.stdout, "numpy" in done.stderr) == (0, True, False)


def test_long_work_shows_a_bar_on_a_terminal(tmp_path):
    termios = pytest.importorskip("termios")
    random_linear(20, 50, 50, 0)[0].write(tmp_path / "p.mps")
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    command = [sys.executable, "-m", "bilevel_dsl", "solve", tmp_path / "p.mps", "--time-limit", "2"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, text=True)
    os.set_blocking(ours, False)
    shown = os.read(ours, 100_000).decode()
    os.close(ours), os.close(theirs)
    assert "solving" in shown and "best=" in shown and "solving" not in done.stdout


def test_the_solution_is_written_though_nobody_reads_the_report(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-u", "-m", "bilevel_dsl", "solve", saved(tmp_path), "--solution", tmp_path / "out.sol"]
    assert subprocess.run(command, stdout=writer).returncode == 141
    os.close(writer)
    assert (tmp_path / "out.sol").read_text().splitlines()[1:] == ["x 2.0", "y 2.0"]
