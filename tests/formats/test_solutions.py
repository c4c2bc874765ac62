import json

import pytest
from samples import AUX, MPS, saved

import bilevel_dsl as bl
from bilevel_dsl.cli.main import main
from bilevel_dsl.formats.files import read_instance
from bilevel_dsl.formats.solution import Solution, read_solution

MIBS = """Alps0030I Data file: m.mps
============================================
Optimal solution:
Cost = -20
First stage (upper level) variable values:
Second stage (lower level) variable values:
y = 2
Number of problems (VF) solved = 3
Time for solving problem (VF) = 0.01
"""


def library(upper, lower, value=-20):
    return json.dumps({"objective_value": value, "upper_level_decisions": upper, "lower_level_decisions": lower})


def read(folder, text, *files):
    (folder / "m.sol").write_text(text)
    return read_solution(folder / "m.sol", read_instance(saved(folder, *files)))


@pytest.mark.parametrize(
    "text",
    [
        "# feasible: -20.0\nx 0.0\ny 2.0\n",
        "# Objective value = -20\nx 0\ny 2\n",
        "solution status: optimal solution found\nobjective value:     -20\ny       2 \t(obj:-10)\n",
        "=obj= -20\ny 2\n",
        MIBS,
        "Cost = -20\ny[0] = 2\n",
        library({"x": 0.0}, {"y": 2}),
        library({}, {"y": 2}),
    ],
)
def test_every_format_gives_the_same_point(tmp_path, text):
    assert read(tmp_path, text) == Solution({"x": 0, "y": 2}, -20)


def test_mibs_counts_the_leaders_integers_first(tmp_path):
    files = MPS.replace("COLUMNS\n", "COLUMNS\n w a 1\n"), AUX.replace("LC 1", "LC 2")
    assert read(tmp_path, "Cost = 0\nx[0] = 3\nx[1] = 0.5\n", *files).values == {"w": 0.5, "x": 3, "y": 0}


def test_mibs_names_an_interdiction_by_its_column(tmp_path):
    aux = "N 2\nM 0\nLC 2\nLC 3\nLO 1\nLO 1\nIC 1\nIC 1\nIB 1\n"
    text = MIBS.replace("(upper level) variable values:", "(interdiction) variable values:\nx = 1")
    assert read(tmp_path, text, MPS, aux).values == {"interdict_x": 1, "interdict_y": 0, "x": 0, "y": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n", "is empty"),
        ("// A note.\n" + library({"x": 1}, {"y": 2}), "line 1: is not valid JSON"),
        ("# optimal: -20.0\ny 2\n", "'x' has no value"),
        ("solution status: infeasible\nno solution available\n", "line 2: .* no solution"),
        ("objective value: 1\nz 1 (obj:0)\n", "line 2: the column 'z' is not in"),
        ("objective value: 1\nx 1\nobjective value: 2\ny 1\n", "line 3: a second solution"),
        (MIBS + MIBS, "line 13: a second solution"),
        (MIBS.replace("y = 2", "y 2"), "line 7: a line of MibS"),
        (library(None, None, None), "holds no solution"),
        (library({}, {"y": 2}, None), "'x' has no value"),
        (library({"x": 1}, {"y": 2}).replace("upper_", "uper_"), "'x' has no value"),
        (library({"x": True}, {"y": 2}), "'x' is not a finite number"),
        (library({"x": 1}, {"x": 1}), "'x' is listed twice"),
        (library({"x": 1, "y": 1}, {}).replace('"y"', '"x"'), "'x' is listed twice"),
        (library({"x": 1}, {"y": 2})[:-1], "line 1: is not valid JSON"),
    ],
)
def test_a_defect_is_named(tmp_path, text, message):
    with pytest.raises(bl.FormatError, match=message):
        read(tmp_path, text)


def test_a_misstated_objective_is_reported(tmp_path, capsys):
    assert not Solution({}, 1.23457e6).misstates(1234567)
    for stated, complaint in ((-22, ""), (-23, "states the objective -23, but its point has -22.\n")):
        (tmp_path / "m.json").write_text(library({"x": 2}, {"y": 2}, stated))
        assert main(["check", str(saved(tmp_path)), "--solution", str(tmp_path / "m.json"), "--json"]) == 0
        out, err = capsys.readouterr()
        assert (json.loads(out)["stated_value"], err.partition("m.json ")[2]) == (stated, complaint)
