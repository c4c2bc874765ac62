"""Solvers that did not write a file find in it the optimum that enumeration or a derivation gives."""

import itertools

import casadi
import cvxpy as cp
import highspy
import numpy as np
import pyscipopt
import pytest
from conftest import installed
from models import build, scalars

import bilevel_dsl as bl
from bilevel_dsl.ir import quadratic

WORDS = """
minimize maximize minimise maximise minimum maximum min max st s.t. st. subject to such that lazy user cuts
constraints bounds bound free inf infinity inflow nan nano general generals gen integer integers int binary binaries
bin semi semis semi-continuous sos sos1 sos2 s1 s2 pwlobj gencons scenario scenarios cones constant end e e1 e1x 1e5 2
-3 .5 0x1 name objsense objsens objname rows usercuts lazycons delayedrows modelcuts columns marker 'marker' rhs
ranges quadobj qmatrix qsection qcmatrix csection indicators sets pwlnam pwlcon endata obj bnd bound up fr bv n l g
aux_0 aux_constant a:b [ * $
"""
NAMES = [spelt(word) for word in WORDS.split() for spelt in (str.lower, str.upper, str.title)] + ["\u6c34", "x" * 300]


def by_gurobi(path):
    import gurobipy as gp

    with gp.Env(params={"OutputFlag": 0, "MIPGap": 0}) as environment, gp.read(str(path), environment) as model:
        model.optimize()
        return model.ObjVal if model.Status == gp.GRB.OPTIMAL else None


def by_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    return model.getObjVal() if model.getStatus() == "optimal" else None


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0.0)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    return highs.getObjectiveValue() if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else None


@pytest.fixture(params=["gurobi", "scip", "highs"])
def optimum(request):
    return {"gurobi": by_gurobi, "scip": by_scip, "highs": by_highs}[installed(request.param)]


@pytest.fixture(params=["lp", "mps"])
def path(request, tmp_path):
    return tmp_path / f"single.{request.param}"


def random_model(seed, is_linear):
    """Whole x, and a follower who takes the y nearest to Ax + b. Also the optimum.

    Unless the program is to be linear, y has bounds, which give pairs, and the leader has squares and products.
    """
    random = np.random.default_rng(seed)
    names, sign, reach = random.choice(NAMES, 4).tolist(), (-1) ** seed, np.inf if is_linear else 1.0
    lower, upper = random.integers(-3, 1, 2), random.integers(1, 4, 2)
    x = [cp.Variable(name=names[i], integer=True, bounds=[lower[i], upper[i]]) for i in range(2)]
    y = [cp.Variable(name=name, bounds=[-reach, reach]) for name in names[2:]]
    (A, b), (cost, row) = np.split(random.normal(size=(3, 2)), [2]), random.normal(size=(2, 4))
    Q, R = random.normal(size=(2, 4, 4)) * (random.random((2, 4, 4)) < 0.5) * (not is_linear)
    constant = random.normal() * 100

    def form(w, linear, products):
        curved = sum(products[i, j] * w[i] * w[j] for i, j in np.argwhere(products))
        return sum(a * entry for a, entry in zip(linear, w, strict=True)) + curved

    points = itertools.product(*map(range, lower, upper + 1))
    points = [np.append(point, np.clip(A @ point + b[0], -reach, reach)) for point in points]
    limit = np.median([form(w, row, R) for w in points]) + 0.01
    best = min((w for w in points if form(w, row, R) <= limit), key=lambda w: sign * form(w, cost, Q))
    wish = (cp.Minimize if sign > 0 else cp.Maximize)(form(x + y, cost, Q) + constant)
    distance = cp.sum_squares(cp.hstack(y) - A @ cp.hstack(x) - b[0])
    return build(x, y, wish, distance, [], [form(x + y, row, R) <= limit]), form(best, cost, Q) + constant


@pytest.mark.parametrize("seed", range(4))
def test_random_models(path, optimum, seed):
    """HiGHS has neither SOS1 sets nor quadratic rows."""
    problem, expected = random_model(seed, is_linear=optimum is by_highs)
    problem.compile("mpec").write(path)
    assert optimum(path) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_convex_objective_stays_one(path, optimum, sign):
    """The follower takes y = x + 1, so both squares vanish at x = -2 and leave the constant."""
    x, y = scalars()
    cost = (x + 2 * y + 4) ** 2 + 3 * (x + 2) ** 2 - 7.25
    build(x, y, cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), (y - x - 1) ** 2).compile("mpec").write(path)
    assert optimum(path) == pytest.approx(-7.25 * sign, abs=1e-4)


@pytest.mark.parametrize("writer", ["lp", "mps", "pair"])
@pytest.mark.parametrize("spelling", range(3))
def test_no_name_is_read_as_a_keyword_or_a_number(tmp_path, optimum, writer, spelling):
    """Each whole number x_k is at least -k - 0.5, so it is -k at best, and a name that is lost changes the sum."""
    x = [cp.Variable(name=name, integer=True, bounds=[-k - 0.5, 9]) for k, name in enumerate(NAMES[spelling::3], 1)]
    y, path = cp.Variable(name="y"), tmp_path / ("m.lp" if writer == "lp" else "m.mps")
    problem = build(x, y, cp.sum(cp.hstack(x)) + y, y, [y == 2])
    (problem if writer == "pair" else problem.compile("mpec")).write(path)
    assert optimum(path) == pytest.approx(2 - len(x) * (len(x) + 1) / 2)


@pytest.mark.parametrize("most_products", [quadratic.MOST_PRODUCTS, 10])
def test_long_and_uneven_factors_are_not_multiplied_out(path, optimum, most_products, monkeypatch):
    """With each x at most 1 and y at most 100, the three squares are 5^2, 1^2 and 1^2 at best."""
    monkeypatch.setattr(quadratic, "MOST_PRODUCTS", most_products)
    x, y = cp.Variable(25, name="x", bounds=[0, 1]), cp.Variable(name="y")
    cost = (cp.sum(x) - 30) ** 2 + (1e-6 * y - 1.0001) ** 2 + (cp.sum(x[:4]) - 5) ** 2
    build(x, y, cost, (y - 100 * x[0]) ** 2).compile("mpec").write(path)
    assert optimum(path) == pytest.approx(27, abs=1e-4)
    assert "e-12" not in path.read_text() and len(path.read_text()) < 5000


@pytest.mark.parametrize(("limit", "expected"), [(1e25, 0.0), (1.0, 0.0), (-1.0, None)])
def test_rows_without_a_variable_or_a_limit(path, optimum, limit, expected):
    x, y = scalars((0, 1))
    build(x, y, y, (y - x) ** 2, [], [cp.Parameter(value=0.0) * x <= limit]).compile("mpec").write(path)
    assert optimum(path) == expected


def test_a_number_that_would_be_read_as_infinite_is_refused(path):
    x, y = scalars((0, 1))
    with pytest.raises(bl.FormatError, match=r"The objective holds the number 1e\+22"):
        build(x, y, (1e11 * x) ** 2, (y - x) ** 2).compile("mpec").write(path)


@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_casadi_reads_nl(tmp_path, seed, is_linear):
    """It has no global solver, so it judges SCIP's point. It negates a maximiser's objective."""
    problem, expected = random_model(seed, is_linear)
    problem.compile("mpec").write(tmp_path / "single.nl")
    model, read = pyscipopt.Model(), casadi.NlpBuilder()
    model.hideOutput()
    model.readProblem(str(tmp_path / "single.nl"))
    model.optimize()
    values = {variable.name: model.getVal(variable) for variable in model.getVars()}
    point = np.array([values[name] for name in (tmp_path / "single.col").read_text().split()])
    read.import_nl(str(tmp_path / "single.nl"))
    value, rows = casadi.Function("read", [casadi.vertcat(*read.x)], [read.f, casadi.vertcat(*read.g)])(point)
    both = np.append(point, rows.full())
    assert both == pytest.approx(np.clip(both, read.x_lb + read.g_lb, read.x_ub + read.g_ub), abs=1e-5)
    assert (float(value) * (-1) ** seed, sum(read.discrete)) == (pytest.approx(expected, abs=1e-2), 2)
