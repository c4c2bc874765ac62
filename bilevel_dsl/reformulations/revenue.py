"""Trades the products of prices and quantities in the leader's objective for the followers' dual values.

Take a follower with a quadratic objective and constraints that are affine in y. Where it is stationary,

    -u'g(x, y) = y' grad_y f(x, y) - u'g(x, 0) - v'h(x, 0).

The left side is its duality gap: zero where it is optimal, and never negative. The right side holds the same products
as the leader's revenue. So adding a multiple of it leaves the objective as it is at every bilevel feasible point,
only raises it elsewhere, and may cancel every term that is not convex.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from bilevel_dsl.certify.semidefinite import is_semidefinite
from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.expression import Expression, Symbol, lift, stack
from bilevel_dsl.ir.limits import FAR
from bilevel_dsl.ir.program import Matrices, Program, Variables
from bilevel_dsl.ir.tape import Tape

# What is left of a cancellation below this share of its terms is zero.
_ROUNDING = 1e-11
# Stands in for a far limit, and is still large enough to keep the row's multiplier at zero.
_NEAR = 1e3


def convex_objective(form: StandardForm) -> Expression:
    """The leader's objective, in an equivalent convex form if it needs one and has one. `form` has no parameters."""
    objective = form.leader.objective
    levels = [level for level in form.followers if level.is_polyhedral and not level.variables.integer.any()]
    symbols = [*(level.symbol for level in form.levels), *(s for level in levels for s in (level.u, level.v))]
    if (
        not levels
        or not _is_quadratic(objective)
        or any(form.leader.uses(s) for s in set(form.multipliers) - set(symbols))
    ):
        return objective
    own = _expansion(objective, symbols)
    gaps = [] if is_semidefinite(own.hessian) else list(filter(_is_quadratic, map(_gap, levels)))
    if not gaps:
        return objective
    products = sp.coo_array(sp.triu(own.hessian, 1))
    products.eliminate_zeros()
    if not products.nnz:
        return objective
    parts = [_expansion(gap, symbols) for gap in gaps]
    shared = sp.vstack([sp.csr_array(part.hessian[products.coords][None]) for part in parts]).T
    weights = lsqr(shared, -products.data, atol=0, btol=0, conlim=0)[0]
    hessian, cost, constant, size = own.hessian, own.cost, own.constant, abs(own.hessian)
    for weight, part in zip(np.maximum(weights, 0.0), parts, strict=True):
        hessian, size = hessian + weight * part.hessian, size + weight * abs(part.hessian)
        cost, constant = cost + weight * part.cost, constant + weight * part.constant
    hessian = sp.csr_array(hessian.multiply(abs(hessian) > _ROUNDING * size))
    hessian.eliminate_zeros()
    if not is_semidefinite(hessian):
        return objective
    w, curved = stack(symbol.expression for symbol in symbols), np.flatnonzero(np.diff(hessian.indptr))
    quadratic = w[curved].dot(w.transform(hessian[curved] / 2)) if len(curved) else lift(0.0)
    return quadratic + w.dot(cost) + constant


def _gap(level: Level) -> Expression:
    """The limit of a far row is brought nearer. That changes nothing while it is idle, and never raises the gap."""
    y, limits = level.symbol, level.g.constant
    g = level.g - np.where(limits < -FAR, limits, 0.0) - _NEAR * (limits < -FAR)
    weighted = level.u.expression.dot(g) + level.v.expression.dot(level.equalities)
    return y.expression.dot(gradient(level.objective, y)) - Tape(weighted).substitute({y: np.zeros(y.size)})


def _is_quadratic(expression: Expression) -> bool:
    return bool(Tape(expression).total_degrees()[0] == 2)


def _expansion(expression: Expression, symbols: list[Symbol]) -> Matrices:
    return Program("an expansion", expression, tuple(map(Variables.of, symbols))).matrices()
