import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from models import build, example_3_1, example_4_1, example_4_2, fractional, scalars
from numpy.polynomial import Polynomial

import bilevel_dsl as bl
from bilevel_dsl.certify.certificate import analyse
from bilevel_dsl.ir.semidefinite import is_semidefinite

FREE, POSITIVE, UNIT = (None, None), (0, None), (0, 1)


def certificate(cost, x_bounds=FREE, y_bounds=FREE, rows=lambda x, y, w: [], leader=lambda x, y: []):
    x, y = scalars(x_bounds, y_bounds)
    w = cp.Variable(name="w", bounds=list(y_bounds))
    return build(x, [y, w], x, cost(x, y, w), rows(x, y, w), leader(x, y)).certify()


@pytest.mark.parametrize(
    ("rung", "cost", "bounds"),
    [
        ("affine", lambda x, y, w: cp.exp(x) * y + cp.nlp.sin(x), ()),
        ("dcp", lambda x, y, w: x * y**2, (POSITIVE,)),
        ("dcp", lambda x, y, w: y**3, (FREE, POSITIVE)),
        ("dcp", lambda x, y, w: cp.log_sum_exp(cp.hstack([y**2, w, x])) - cp.sqrt(y), ()),
        ("dcp", lambda x, y, w: (y - cp.abs(x)) ** 2 + cp.norm(cp.hstack([cp.exp(y), w])), ()),
        ("hessian", lambda x, y, w: y**2 + y * w + w**2, ()),
        ("hessian", lambda x, y, w: y**2 - 2 * y * w + w**2 + cp.exp(y), ()),
        ("hessian", lambda x, y, w: cp.Maximize((12 - 2 * (x + y)) * y), ()),
        ("hessian", lambda x, y, w: x * (y**2 + y * w + w**2), (POSITIVE,)),
        ("interval", lambda x, y, w: y**4 - y**2, (FREE, (0.5, 2))),
        ("interval", lambda x, y, w: y * cp.log(y), (FREE, (0.1, 5))),
        ("interval", lambda x, y, w: y**2 + x * y * w + w**2, ((-1.9, 1.9),)),
        ("interval", lambda x, y, w: y**2 + cp.nlp.sin(y), ()),
    ],
)
def test_each_rung(rung, cost, bounds):
    found = certificate(cost, *bounds)
    assert (found.verdict, found.reasons[0].rung, found.justifies) == ("certified", rung, {"wdp", "mpec", "mdp"})


@pytest.mark.parametrize(
    ("cost", "bounds"),
    [
        (lambda x, y, w: y**3, ()),
        (lambda x, y, w: x * y**2, ((-1, 1), UNIT)),
        (lambda x, y, w: y**2 + 2.001 * y * w + w**2, ()),
        (lambda x, y, w: y**2 + x * y * w + w**2, ((-2.5, 2.5), (-1, 1))),
        (lambda x, y, w: y**4 - y**2, (FREE, (0.3, 2))),
        (lambda x, y, w: cp.quad_form(cp.hstack([y, w]), np.diag([1.0, -1]), assume_PSD=True), (FREE, UNIT)),
    ],
)
def test_nonconvex_followers_are_refuted(cost, bounds):
    found = certificate(cost, *bounds)
    assert (found.verdict, found.justifies) == ("refuted", set())
    assert found.witness.lagrangian_at_y < found.witness.lagrangian_at_z


def test_signs_come_from_simple_constraints_but_never_from_the_leaders_on_y():
    assert certificate(lambda x, y, w: x * y**2, leader=lambda x, y: [x >= 1]).verdict == "certified"
    assert certificate(lambda x, y, w: y**3, POSITIVE, rows=lambda x, y, w: [y >= x]).verdict == "certified"
    assert certificate(lambda x, y, w: y**3, leader=lambda x, y: [y >= 0]).verdict == "refuted"


def test_nonconvex_constraints():
    assert certificate(lambda x, y, w: y, rows=lambda x, y, w: [y**2 + w**2 == 1]).verdict == "refuted"
    assert certificate(lambda x, y, w: y**2, rows=lambda x, y, w: [y**2 >= 1]).verdict == "refuted"


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, y, w: (y - w + x) / (2 + y + w),
        lambda x, y, w: cp.Maximize(y / (1 + w)),
        lambda x, y, w: cp.log(1 + 9 * (y - x) ** 2),
        lambda x, y, w: -cp.exp(-9 * (y - x) ** 2),
    ],
)
def test_pseudoconvex_objectives_justify_mpec_and_mdp_only(cost):
    found = certificate(cost, UNIT, UNIT)
    assert (found.reasons[0].rung, found.justifies) == ("pseudoconvex", {"mpec", "mdp"})
    assert found.verdict != "certified"


def test_a_denominator_must_be_positive_on_the_feasible_set():
    def ratio(x, y, w):
        return y / (1 + y - w)

    assert certificate(ratio, UNIT, (0, 5), rows=lambda x, y, w: [w <= y]).justifies == {"mpec", "mdp"}
    assert certificate(ratio, UNIT, (0, 5)).justifies == set()


def test_a_flat_tail_is_no_witness():
    x, y = scalars()
    assert build(x, y, x, cp.nlp.tanh(y) + cp.nlp.tanh(2 * y)).certify().verdict == "unknown"


def test_auto_switches_to_a_justified_reformulation():
    with pytest.warns(bl.BilevelWarning, match="uses 'mdp'"):
        assert fractional()[0].solve().value == pytest.approx(1.75)
    with pytest.warns(bl.BilevelWarning, match="reformulation='mdp'"):
        fractional()[0].solve(method="direct")


def test_the_text_names_the_term_and_what_would_help():
    text = str(certificate(lambda x, y, w: w**2 + x * y**2))
    assert "x*y^2 is not known to be convex; a sign or a bound on" in text


def test_what_fails_is_told_apart_from_what_still_holds():
    def analysis(problem):
        return analyse(problem._form())

    assert analysis(example_4_1()[0]).why_not("wdp") is None
    ratio = fractional()[0]
    assert analysis(ratio).why_not("mpec") is None
    for text in (analysis(ratio).why_not("wdp"), str(ratio.certify())):
        assert "WDP is not justified" in text and "Lagrangian is not" in text and "MPEC and MDP are still" in text
    x, y = scalars(UNIT, UNIT)
    text = analysis(build(x, y, x, cp.log(1 + y), [y**2 >= x])).why_not("mpec")
    assert text.startswith("MPEC is not justified") and "follower, constraint 0" in text and "No other" in text


def test_example_3_1_is_refuted_with_numbers_that_check_out():
    witness = example_3_1()[0].certify().witness
    x, z, y, (u,) = witness.x["x"], witness.z["y"], witness.y["y"], witness.u

    def lagrangian(s):
        return -np.exp(-((s - x) ** 2)) + 0.3 * s**2 - 0.6 * x * s + u * (x - s)

    assert x >= 0 and u >= 0 and y >= x - 1e-12
    assert 2 * (z - x) * np.exp(-((z - x) ** 2)) + 0.6 * (z - x) - u == pytest.approx(0, abs=1e-9)
    assert lagrangian(y) < lagrangian(z) - 1e-6


def test_example_4_1_is_certified_with_z_confined():
    found = example_4_1()[0].certify()
    assert (found.verdict, found.affine_constraints) == ("certified", False)
    assert "confined to y >= 0" in str(found)


coefficients = st.lists(st.integers(-3, 3), min_size=5, max_size=5)


@settings(max_examples=25)
@given(coefficients, coefficients, st.integers(-3, 2), st.booleans())
def test_soundness_on_random_polynomials(first, second, low, constrained):
    """The follower has f = p(y) + x y^2, perhaps with q(y) <= q(low) + 1, for y in [low, low + 2] and x in [0, 1]."""
    p, q = Polynomial(first), Polynomial(second[:4])
    q = q - q(low) - 1
    x, y = scalars(UNIT, (low, low + 2))

    def written(polynomial):
        return sum(float(c) * y**k for k, c in enumerate(polynomial.coef))

    found = build(x, y, x, written(p) + x * y**2, [written(q) <= 0] * constrained).certify()
    rows = [q] * constrained + [Polynomial([low, -1]), Polynomial([-low - 2, 1])]
    if found.witness:
        witness = found.witness
        lagrangian = p + Polynomial([0, 0, witness.x["x"]]) + sum(u * g for u, g in zip(witness.u, rows, strict=True))
        assert 0 <= witness.x["x"] <= 1 and witness.u.min() >= 0
        assert max(g(witness.y["y"]) for g in rows) <= 1e-10
        assert abs(lagrangian.deriv()(witness.z["y"])) <= 1e-8
        assert lagrangian(witness.y["y"]) < lagrangian(witness.z["y"])
    if found.verdict == "certified":
        # The bounds' multipliers make any z stationary, so a witness is a feasible point under a tangent.
        grid = np.linspace(low, low + 2, 201)
        grid = grid[q(grid) <= 0] if constrained else grid
        for u in [0, 1, 100] if constrained else [0]:
            function = p + u * q
            tangents = function(grid)[:, None] + function.deriv()(grid)[:, None] * (grid - grid[:, None])
            assert (function(grid) >= tangents - 1e-8).all()


@given(st.integers(0, 999), st.sampled_from([0.0, 1e-6]))
def test_the_sparse_test_agrees_with_eigenvalues(seed, dent):
    root = np.random.default_rng(seed).normal(size=(4, 7))
    matrix = root.T @ root - dent * np.eye(7)
    assert is_semidefinite(sp.csr_array(matrix)) == (dent == 0)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (lambda x, y: [y >= x], (True, True, True, True, True)),
        (lambda x, y: [y >= x, 2 * y >= 2 * x], (True, True, True, False, False)),
        (lambda x, y: [y >= x, y <= x], (True, False, False, False, False)),
        (lambda x, y: [(y - x - 1) ** 2 <= 1], (False, True, True, True, True)),
    ],
)
def test_qualifications_at_the_result(rows, expected):
    x, y = scalars(UNIT)
    (found,) = build(x, y, (x - 0.5) ** 2, y, rows(x, y)).solve(method="direct").qualifications
    assert (found.affine, found.slater, found.mfcq, found.licq, found.unique_multiplier) == expected


def test_the_multiplier_can_be_unique_without_licq():
    x, y = scalars(UNIT)
    (found,) = build(x, y, x, (y - x) ** 2, [y >= x, 2 * y >= 2 * x]).solve(method="direct").qualifications
    assert (found.licq, found.unique_multiplier) == (False, True)
    assert example_4_2()[0].solve(method="relaxation").stationarity == "S"
