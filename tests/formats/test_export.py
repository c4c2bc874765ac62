"""A compiled program in a file gives SCIP the model's own optimum."""

import cvxpy as cp
import pyscipopt
import pytest
from models import build, scalars

import bilevel_dsl as bl


def read_back(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    return model


def awkward():
    """The follower takes y = min(x, 1) twice, so 7 + 3 y0 - x is largest at x = 1: 9."""
    x, y = cp.Variable(name="end", bounds=[0, 3]), cp.Variable(2, name="e1 <y>", bounds=[-5, 5])
    spare = [cp.Variable(name=name, bounds=[0, 1]) for name in ("Ab", "ab")]
    wish = cp.Maximize(cp.Parameter(value=7.0) + 3 * y[0] - x - sum(spare))
    return build([x, *spare], y, wish, cp.sum_squares(y - x), [y <= 1])


@pytest.mark.parametrize("ending", ["lp", "mps", "nl"])
@pytest.mark.parametrize("reformulation", ["mpec", "wdp"])
def test_the_sense_the_constant_and_the_names(tmp_path, ending, reformulation, capfd):
    problem = awkward()
    problem.compile(reformulation).write(tmp_path / f"single.{ending}")
    assert capfd.readouterr() == ("", "")
    if reformulation == "mpec":
        model = read_back(tmp_path / f"single.{ending}")
        assert (model.getObjectiveSense(), model.getObjVal()) == ("maximize", pytest.approx(9, abs=1e-3))
    else:  # Its gap row has no interior, so a solver proves nothing soon.
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(tmp_path / f"single.{ending}"))
    assert {"v_end", "v_e1_y_0", "Ab", "ab__2"} <= {variable.name for variable in model.getVars()}


def test_gams(tmp_path):
    awkward().compile("mpec").write(tmp_path / "single.gms")
    text = (tmp_path / "single.gms").read_text()
    assert "maximizing" in text and "SOS1" in text.upper() and "v_end" in text


def test_a_nonlinear_program(tmp_path):
    """The follower takes y = log x, and (x - 2)^2 is least at y = log 2."""
    x, y = scalars((1, 3), (-2, 2))
    program = build(x, y, (x - 2) ** 2 + 1, cp.exp(y) - x * y).compile("mpec")
    program.write(tmp_path / "single.nl")
    assert read_back(tmp_path / "single.nl").getObjVal() == pytest.approx(1, abs=1e-4)
    (tmp_path / "old.lp").write_text("old")
    with pytest.raises(bl.FormatError, match=r"exp\(y\) in follower's stationarity"):
        program.write(tmp_path / "old.lp")
    assert (tmp_path / "old.lp").read_text() == "old"


def test_what_cannot_be_written_is_named(tmp_path):
    x, y = scalars((0, 1))
    with pytest.raises(bl.FormatError, match="is a cone"):
        build(x, y, x, y, [cp.SOC(x + 1, cp.hstack([y, y]))]).compile("wdp").write(tmp_path / "single.lp")
    for path, cause in (("single.txt", "must end in"), ("no/single.lp", "cannot be written")):
        with pytest.raises(bl.FormatError, match=cause):
            awkward().compile("mpec").write(tmp_path / path)
    assert not list(tmp_path.iterdir())
