"""Each atom's lowered value against cvxpy's, and its derivatives against finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import bilevel_dsl as bl
from bilevel_dsl.compiler.lowering import lower
from bilevel_dsl.compiler.rules import atoms
from bilevel_dsl.compiler.trees import post_order
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.intervals import ranges
from bilevel_dsl.ir.tape import Tape


def data(*shape):
    return np.cos(np.arange(1, 1 + np.prod(shape))).reshape(shape)


# Functions of two matrices of one shape, with entries in (0.1, 0.9).
SMOOTH = {
    "add": lambda X, Y: X - Y + 1 + Y[0:1] - X[0, 0],
    "multiply": lambda X, Y: cp.multiply(X, Y) + cp.multiply(data(*X.shape), X) + X * Y[0, 0] + cp.multiply(X, X),
    "divide": lambda X, Y: X / (Y - 2) + X / 3 + 1 / Y,
    "matmul": lambda X, Y: X @ Y.T + data(*X.shape) @ Y.T + X @ data(*X.shape).T,
    "matvec": lambda X, Y: X @ Y[0] + Y[0] @ X.T + X[:, 0] @ Y[:, 0] + data(*X.shape) @ Y[0],
    "sparse": lambda X, Y: sp.eye_array(X.shape[0], format="csc") @ X @ sp.csr_array(np.triu(data(X.shape[1], 3))),
    "sparse multiply": lambda X, Y: cp.multiply(sp.csr_array(np.triu(data(*X.shape))), X) + sp.eye_array(*X.shape),
    "batched": lambda X, Y: cp.stack([X, Y]) @ Y.T + data(2, *X.shape) @ X.T,
    "einsum": lambda X, Y: cp.einsum("ij,kj->ki", X, data(3, X.shape[1])),
    "outer": lambda X, Y: cp.outer(X[0], Y[:, 0]) + cp.vdot(X, Y),
    "index": lambda X, Y: X[::-1, 1:] + Y[-1, -1],
    "fancy index": lambda X, Y: cp.hstack([X[[0, 1], [1, 0]], Y[data(*Y.shape) > 0]]),
    "reshape": lambda X, Y: cp.reshape(X, X.shape[::-1], order="C") + cp.reshape(Y, X.shape[::-1], order="F"),
    "transpose": lambda X, Y: cp.transpose(cp.stack([X, Y]), (2, 0, 1)),
    "broadcast": lambda X, Y: cp.broadcast_to(X, (2, *X.shape)) + Y,
    "stack": lambda X, Y: cp.bmat([[X, Y], [data(*X.shape), X]]) + cp.concatenate([cp.vstack([X, Y])] * 2, axis=1),
    "diag": lambda X, Y: cp.diag(X[0], 1) + cp.sum(cp.diag(X @ Y.T, -1)),
    "upper_tri": lambda X, Y: cp.upper_tri(X @ Y.T),
    "diff": lambda X, Y: cp.diff(X, axis=1),
    "sum": lambda X, Y: cp.sum(X, axis=0) + cp.mean(Y) + cp.sum(cp.stack([X, Y]), axis=(0, 1)),
    "keepdims": lambda X, Y: cp.sum(X, axis=1, keepdims=True),
    "cumsum": lambda X, Y: cp.cumsum(X, axis=0) + cp.cumsum(Y, axis=1) + cp.cumsum(X[0]),
    "flat cumsum": lambda X, Y: cp.cumsum(X, axis=None),
    "trace": lambda X, Y: cp.trace(X[:2, :2]) + cp.trace(X @ Y.T),
    "kron": lambda X, Y: cp.kron(data(2, 3), X) + cp.kron(Y, data(2, 3)),
    "convolve": lambda X, Y: cp.convolve(data(3), X[0]),
    "real": lambda X, Y: cp.real(X) + cp.conj(Y) + cp.imag(X),
    "wraps": lambda X, Y: cp.psd_wrap(X[:2, :2]) + cp.symmetric_wrap(Y[:2, :2]),
    "power": lambda X, Y: (X - 1) ** 3 + Y**0.123456 + cp.sqrt(X) + cp.inv_pos(Y) + X**-2.5 + 2**X + X**0 + Y**1,
    "exp and log": lambda X, Y: cp.exp(X) + cp.log(Y) + cp.log1p(X) + cp.entr(Y) + cp.xexp(X),
    "logistic": lambda X, Y: cp.logistic(3 * X - Y) + cp.logistic(X - X),
    "log_sum_exp": lambda X, Y: cp.log_sum_exp(X, axis=0) + cp.log_sum_exp(Y),
    "prod": lambda X, Y: cp.prod(X, axis=1) + cp.prod(Y),
    "quad_form": lambda X, Y: cp.quad_form(X[0] - Y[0], data(X.shape[1], 2) @ data(X.shape[1], 2).T),
    "sum_squares": lambda X, Y: cp.sum_squares(X - Y, axis=0) + cp.quad_over_lin(X, Y[0, 0]),
    "trigonometric": lambda X, Y: cp.nlp.sin(9 * X) + cp.nlp.cos(9 * Y) + cp.nlp.tan(X),
    "hyperbolic": lambda X, Y: cp.nlp.sinh(X) + cp.nlp.tanh(Y) + cp.nlp.asinh(X) + cp.nlp.atanh(Y) + cp.nlp.normcdf(X),
    "means": lambda X, Y: cp.geo_mean(X[0]) + cp.harmonic_mean(Y[0]) + cp.kl_div(X, Y) + cp.rel_entr(Y, X),
}
NONSMOOTH = {
    "abs": lambda X, Y: cp.abs(X - Y) + cp.abs(cp.exp(X)),
    "maximum": lambda X, Y: cp.maximum(X, Y, 0.5) + cp.pos(X - Y) - cp.minimum(X, Y[0, 0]),
    "max": lambda X, Y: cp.max(X, axis=0) - cp.min(Y),
    "norms": lambda X, Y: (
        cp.norm1(X - Y, axis=0) + cp.norm_inf(X - Y) + cp.norm(X, 2, axis=0) + cp.pnorm(Y[0] - 0.5, 3)
    ),
    "huber": lambda X, Y: cp.huber(3 * (X - Y), 0.7),
    "sum_largest": lambda X, Y: cp.sum_largest(X, 2.5) - cp.sum_smallest(Y, 1) + cp.sum_largest(X, 2, axis=0),
    "nested": lambda X, Y: cp.norm(cp.pos(cp.abs(X - Y) - 0.1), "fro"),
}
cases = given(st.integers(2, 4), st.integers(2, 4), st.integers(0, 999))


def lowered(function, rows, columns, seed):
    """The expression, the leader that has it as its constraint, and a point."""
    random = np.random.default_rng(seed)
    X, Y = (cp.Variable((rows, columns), value=random.uniform(0.1, 0.9, (rows, columns))) for _ in range(2))
    idle, expression = cp.Variable(), function(X, Y)
    leader = bl.Leader([X, Y], cp.Minimize(0), [cp.NonNeg(-expression)])
    form = lower(leader, [bl.Follower([idle], cp.Minimize(idle))], [{}]).form
    point = form.origin()
    point[form.leader.symbol][: 2 * X.size] = np.concatenate([X.value.ravel("F"), Y.value.ravel("F")])
    return expression, form.leader, form.tighten(point)


@pytest.mark.parametrize("name", [*SMOOTH, *NONSMOOTH])
@settings(max_examples=4)
@cases
def test_value_agrees_with_cvxpy(name, rows, columns, seed):
    expression, level, point = lowered((SMOOTH | NONSMOOTH)[name], rows, columns, seed)
    values = Tape(level.inequalities)(point)
    expected = expression.value.toarray() if sp.issparse(expression.value) else expression.value
    np.testing.assert_allclose(values[: expression.size], np.ravel(expected, "F"), atol=1e-10)
    assert values[expression.size :].max(initial=0) <= 1e-10
    for cones in level.cones:
        assert cones.violation(Tape(cones.expression)(point)).max() <= 1e-10


@pytest.mark.parametrize("weights", [[0, 1, 3], [2, 0, 1], [0, 5, 0]])
@pytest.mark.parametrize("axis", [None, 0, 1])
def test_geo_mean_leaves_out_the_entries_of_weight_zero(weights, axis):
    if axis is not None and not hasattr(cp.geo_mean(np.ones(2)), "axis"):
        pytest.skip("this cvxpy has no axis for geo_mean")
    expression, level, point = lowered(
        lambda X, _: cp.geo_mean(X[1], weights) if axis is None else cp.geo_mean(X, weights, axis=axis), 3, 3, 0
    )
    entries = expression.variables()[0].value
    entries = entries[1:2] if axis is None else np.moveaxis(entries, axis, 1)
    expected = np.prod(entries ** (np.array(weights) / sum(weights)), axis=1)
    np.testing.assert_allclose(Tape(level.inequalities)(point)[: expression.size], expected)


@pytest.mark.parametrize("name", SMOOTH)
@settings(max_examples=2)
@cases
def test_derivatives_agree_with_finite_differences(name, rows, columns, seed):
    _, level, point = lowered(SMOOTH[name], rows, columns, seed)
    source, w, p = level.program({}).derivatives, point[level.symbol], np.zeros(0)
    weights = data(level.inequalities.size)

    def differences(function):
        return np.column_stack([(function(w + step) - function(w - step)) / 2e-6 for step in 1e-6 * np.eye(len(w))])

    jacobian = source.jacobian_at(w, p).toarray()
    np.testing.assert_allclose(jacobian, differences(lambda v: source.values(v, p)[1]), rtol=1e-5, atol=1e-6)
    hessian = source.hessian_at(w, p, 0.0, weights).toarray()
    np.testing.assert_allclose(hessian, differences(lambda v: weights @ source.jacobian_at(v, p)), rtol=1e-5, atol=1e-5)
    slope = gradient(level.inequalities.dot(weights), level.symbol)
    np.testing.assert_allclose(Tape(slope)(point), weights @ jacobian, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(Tape(gradient(slope.sum(), level.symbol))(point), hessian.sum(0), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", SMOOTH)
@settings(max_examples=2)
@cases
def test_ranges_hold_every_value_in_the_box(name, rows, columns, seed):
    _, level, point = lowered(SMOOTH[name], rows, columns, seed)
    centre, tape = point[level.symbol], Tape(level.inequalities)
    low, high = ranges(level.inequalities, {level.symbol: (centre - 0.09, centre + 0.09)})
    assert np.isfinite(high - low).all()
    for shift in np.random.default_rng(seed).uniform(-0.09, 0.09, (20, len(centre))):
        value = tape({level.symbol: centre + shift})
        assert (low - 1e-12 <= value).all() and (value <= high + 1e-12).all()


def test_every_rule_of_the_table_is_exercised():
    X, Y = cp.Variable((3, 3)), cp.Variable((3, 3))
    nodes = post_order([function(X, Y) for function in (SMOOTH | NONSMOOTH).values()], {})
    own = {atom for atom in atoms.ATOMS if atom.classes and atom.kind != atoms.CANONICAL}  # See test_every_atom.py.
    assert {atoms.find(node) for node in nodes} >= own


def test_a_whole_power_is_a_polynomial_and_other_exponents_are_as_written():
    _, level, point = lowered(lambda X, Y: cp.hstack([(X[0, 0] - 2) ** 3, (1e3 * X[0, 0]) ** 1.0001]), 2, 2, 0)
    x = point[level.symbol][0]
    np.testing.assert_allclose(Tape(level.inequalities)(point)[:2], [(x - 2) ** 3, (1e3 * x) ** 1.0001], rtol=1e-12)
    assert level.domains.size == 1


def test_ten_thousand_terms_summed_in_a_loop():
    x, y = cp.Variable(name="x"), cp.Variable(10, name="y")
    squares, total = [(y[i] - i * x) ** 2 for i in range(10)], 0
    for i in range(10_000):
        total = total + squares[i % 10]
    problem = bl.Problem(bl.Leader([x], cp.Minimize((y[3] - 6) ** 2)), bl.Follower([y], cp.Minimize(total)))
    assert problem.certify().verdict == "certified"
    problem.solve(method="direct")
    np.testing.assert_allclose(y.value, 2 * np.arange(10), atol=1e-5)
