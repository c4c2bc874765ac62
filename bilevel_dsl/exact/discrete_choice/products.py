"""The leader's bilinear objective, made linear as each follower's formulation supplies variables for its products.

A formulation calls `define` for the products x_i y_j that `wanted` marks, and `substitute` if it replaces y itself.
"""

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.expression import Array, Expression, Symbol, add, lift, stack
from bilevel_dsl.ir.quadratic import Quadratic


class Products:
    """`terms` is the objective over all levels' variables, and each of its products has x on the left."""

    def __init__(self, form: StandardForm, terms: Quadratic) -> None:
        symbols, size = [level.symbol for level in form.levels], form.leader.symbol.size
        self._starts = dict(zip(symbols, np.cumsum([0, *(symbol.size for symbol in symbols)]), strict=False))
        entries = terms.products.toarray()[0], (terms.right, terms.left)
        self._weights = sp.csr_array(entries, shape=(terms.linear.shape[1], size))
        self._variables = stack(symbol.expression for symbol in symbols)
        self._costs, self._parts = terms.linear.toarray()[0], [lift(terms.constant)]

    def substitute(self, y: Symbol, entries: Array, values: Expression) -> None:
        """`values` stand for `y[entries]`, outside the products."""
        self._parts.append(values.dot(self._costs[self._starts[y] + entries]))
        self._costs[self._starts[y] + entries] = 0.0

    def coefficients(self, y: Symbol) -> tuple[sp.csr_array, Array]:
        """The objective's slope in y is the matrix times x, plus the vector."""
        entries = slice(self._starts[y], self._starts[y] + y.size)
        return self._weights[entries], self._costs[entries]

    def wanted(self, y: Symbol) -> sp.csr_array:
        """Marks the products in the objective, with a row for each entry of y and a column for each of x."""
        return abs(self.coefficients(y)[0])

    def define(self, y: Symbol, entries: Array, factors: Array, values: Expression) -> None:
        """`values` stand for `y[entries] * x[factors]`."""
        if len(entries):
            self._parts.append(values.dot(self._weights[self._starts[y] + entries, factors]))

    @property
    def objective(self) -> Expression:
        used = np.flatnonzero(self._costs)
        return add([*self._parts, self._variables[used].dot(self._costs[used])])
