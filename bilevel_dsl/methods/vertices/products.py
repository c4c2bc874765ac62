"""The products of the leader's and a follower's variables in the leader's objective, and what stands for them."""

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.expression import Array, Expression, Symbol, add, stack
from bilevel_dsl.ir.quadratic import Quadratic


class Products:
    """`terms` is the objective over all levels' variables, and each of its products has x on the left."""

    def __init__(self, form: StandardForm, terms: Quadratic) -> None:
        symbols, size = [level.symbol for level in form.levels], form.leader.symbol.size
        self._starts = dict(zip(symbols, np.cumsum([0, *(symbol.size for symbol in symbols)]), strict=False))
        entries = terms.products.toarray()[0], (terms.right, terms.left)
        self._weights = sp.csr_array(entries, shape=(terms.linear.shape[1], size))
        self._parts = [stack(symbol.expression for symbol in symbols).transform(terms.linear) + terms.constant]

    def wanted(self, y: Symbol) -> sp.csr_array:
        """Marks the products in the objective, with a row for each entry of y and a column for each of x."""
        return abs(self._weights[self._starts[y] : self._starts[y] + y.size])

    def define(self, y: Symbol, entries: Array, factors: Array, values: Expression) -> None:
        """`values` stand for `y[entries] * x[factors]`."""
        if len(entries):
            self._parts.append(values.dot(self._weights[self._starts[y] + entries, factors]))

    @property
    def objective(self) -> Expression:
        return add(self._parts)
