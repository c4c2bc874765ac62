"""Walks cvxpy's own list of atoms. Each is a valid follower that agrees with cvxpy, or is refused by name."""

import cvxpy as cp
import numpy as np
import pytest

import bilevel_dsl as bl
from bilevel_dsl.compiler.rules import atoms

TARGET = np.array([[2.0, 0.3, 0.1], [0.3, 1.0, -0.2], [0.1, -0.2, 1.5]])
ACCEPTED = {
    "lambda_max": cp.lambda_max,
    "lambda_sum_largest": lambda y: cp.lambda_sum_largest(y, 2),
    "log_det": lambda y: -cp.log_det(y),
    "MatrixFrac": lambda y: cp.matrix_frac(np.array([1.0, 2, 3]), y),
    "normNuc": lambda y: cp.normNuc(y[:2]),
    "sigma_max": lambda y: cp.sigma_max(y[:2]),
    "tr_inv": cp.tr_inv,
    "von_neumann_entr": lambda y: -cp.von_neumann_entr(y),
    "cummax": lambda y: cp.sum(cp.cummax(y[1])),
    "dotsort": lambda y: cp.dotsort(y[0], np.array([3.0, 1])),
}


def classes(base=cp.atoms.atom.Atom):
    return {own for child in base.__subclasses__() for own in {child, *classes(child)}}


def test_each_of_cvxpys_atoms_has_a_rule_or_is_refused_by_name():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable()
    assert {name for atom in atoms.ATOMS if atom.kind == atoms.CANONICAL for name in atom.classes.split()} - {
        "perspective"
    } == set(ACCEPTED)
    known = {name for atom in atoms.ATOMS for name in atom.classes.split()}
    others = [own for own in classes() if own.__module__.startswith("cvxpy.") and own.__name__ not in known]
    concrete = [own for own in others if not own.__abstractmethods__]
    assert {"ceil", "condition_number", "pf_eigenvalue"} <= {own.__name__ for own in concrete}
    for own in concrete:
        node = object.__new__(own)  # Their signatures differ, and the refusal comes before any is read.
        node.args, node._shape = [y], ()
        objective = cp.Minimize(0)
        objective.args = [node]
        with pytest.raises(bl.ModelError, match=f"The atom {own.__name__} in the follower's objective"):
            bl.Problem(bl.Leader(x, cp.Minimize(x)), bl.Follower(y, objective)).certify()


def fit(name, weight):
    y = cp.Variable((3, 3), name="y", symmetric=True)
    return y, cp.Minimize(cp.sum_squares(y - TARGET) + weight * ACCEPTED[name](y))


def response(name, weight):
    y, objective = fit(name, weight)
    cp.Problem(objective).solve(solver="CLARABEL")
    return y.value


@pytest.mark.parametrize("name", ACCEPTED)
def test_the_leader_recovers_the_weight_behind_cvxpys_solution(name):
    x = cp.Variable(name="x", bounds=[0.05, 1])
    y, objective = fit(name, x)
    wanted = response(name, 0.4)
    problem = bl.Problem(bl.Leader(x, cp.Minimize(cp.sum_squares(y - wanted))), bl.Follower(y, objective))
    assert problem.certify().verdict == "certified"
    assert problem.solve(method="descent").status == "feasible"
    assert x.value == pytest.approx(0.4, abs=2e-3)
    assert problem.verify().feasible
    y.value = wanted + 0.05 * np.eye(3)
    assert not problem.verify().feasible


def test_a_perspective():
    """The least of y^2 / s + s with y = x is at s = x, where the leader wants s = 2."""
    x, y, s = cp.Variable(bounds=[0.5, 3]), cp.Variable(), cp.Variable(nonneg=True)
    follower = bl.Follower([y, s], cp.Minimize(cp.perspective(cp.square(y), s) + s), [y == x])
    result = bl.Problem(bl.Leader(x, cp.Minimize((s - 2) ** 2)), follower).solve(method="descent")
    assert (result.status, x.value) == ("feasible", pytest.approx(2, abs=1e-3))
