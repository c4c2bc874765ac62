"""The second-order expansion of a follower's problem, with its data matrix kept apart from its curvature.

The variables y enter the nonlinear terms only through linear forms s = A y. So with the rows c(y) and their multipliers
lambda, the Lagrangian f + lambda'c has the Hessian A' D A, where D is its sparse Hessian in s. A product with that
Hessian goes through A, D and A' in turn. Forming it would lose a weak curvature in the rounding of a strong one.

Followers who depend on each other are expanded as one program. Each sees a copy of the others' variables, which is a
parameter. Their equilibrium is a solution at which the copy equals the variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir import sparse
from bilevel_dsl.ir.components import components
from bilevel_dsl.ir.expression import Array, Expression, Operand, Point, Symbol, add, join
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.sweeps import DataMatrix
from bilevel_dsl.ir.tape import Layer, row_max
from bilevel_dsl.lower_level.tolerances import LEAST_SIZE

# An infinite curvature, as that of y^1.5 at zero, counts as this. It holds its form in place.
_STEEPEST = 1e100


class Functions:
    """The cost and the rows of `program`, which is the `levels` side by side.

    The rows are the inequalities, the equalities, and the cones' entries. A cone's multiplier there is -w.
    """

    def __init__(self, levels: Sequence[Level], program: Program, copies: dict[Symbol, Symbol] | None = None) -> None:
        self.levels, self.program, self.copies = levels, program, copies or {}
        sweeps = program.sweeps
        self.forms, self.form_rows = sweeps.forms, sweeps.forms.matrix
        self.cost, self.linear = sweeps.linear[:1].toarray()[0], sweeps.linear[1:]
        self.is_inequality = np.arange(self.linear.shape[0]) < sum(level.inequalities.size for level in levels)
        self.is_equality = program.row_bounds[0] == 0
        self.in_forms = _in_forms(program).derivatives
        self._has_terms_in_rows = self.in_forms.jacobian.pattern.nnz > 0
        self._last_jacobian: tuple[Array, Jacobian] | None = None
        # D's nonzeros, by rows, as places among those of its upper triangle.
        upper = self.in_forms.hessian.matrix(1.0 + np.arange(self.in_forms.hessian.pattern.nnz))[:-1, :-1]
        self._curvature = sp.csr_array(upper + sp.triu(upper, 1).T)
        self._places = self._curvature.data.astype(int) - 1

    @classmethod
    def of_game(cls, form: StandardForm) -> Functions:
        """Of all followers together. Independent ones need no copies."""
        copies = {level.symbol: Symbol.vector("copy", level.symbol.size) for level in form.followers if form.is_game}
        levels = []
        for level in form.followers:
            rivals: dict[Symbol, Operand] = {y: z.expression for y, z in copies.items() if y is not level.symbol}
            levels.append(level.substitute(rivals) if rivals else level)
        given = {symbol: np.zeros(symbol.size) for symbol in (form.leader.symbol, *copies.values())}
        program = Program(
            "the followers",
            add([level.objective for level in levels]),
            tuple(level.variables for level in levels),
            tuple(level.constraints[kind] for kind in (0, 1) for level in levels),
            tuple(block for level in levels for block in level.cones),
            parameters=form.parameters | given,
        )
        return cls(levels, program, copies)

    def at(self, y: Array, point: Point) -> Expansion:
        """`point` gives everything but these followers' variables."""
        values = self.program.unpack(y) if self.copies else {}
        p = self.program.parameter_vector(point | {copy: values[symbol] for symbol, copy in self.copies.items()})
        forms = np.append(self.forms @ y, 0.0)
        rows, slopes = self.in_forms.jacobian(forms, p)
        return Expansion(self, y, p, forms, self.linear @ y + rows, slopes)

    def jacobian(self, slopes: Array) -> Jacobian:
        """From the rows' slopes by the forms. The last is kept, since affine rows keep theirs from step to step."""
        if self._last_jacobian is None or not np.array_equal(slopes, self._last_jacobian[0]):
            matrix = self.linear
            if self._has_terms_in_rows:
                matrix = matrix + sp.csr_array(self.in_forms.jacobian.matrix(slopes)[:, :-1]) @ self.form_rows
            self._last_jacobian = slopes, Jacobian(matrix)
        return self._last_jacobian[1]

    def curvature(self, at: Expansion, multipliers: Array) -> sp.csr_array:
        """D."""
        (upper,) = self.in_forms.hessian(at.forms, at.p, 1.0, multipliers)
        entries, pattern = np.nan_to_num(upper, posinf=_STEEPEST, neginf=-_STEEPEST), self._curvature
        return sparse.by_rows(entries[self._places], pattern.indices, pattern.indptr, pattern.shape)

    @cached_property
    def form_sizes(self) -> DataMatrix:
        """The magnitudes of A's entries."""
        return self.forms if (self.form_rows.data >= 0).all() else DataMatrix(abs(self.form_rows))

    @cached_property
    def form_lengths(self) -> Array:
        """The largest of each form's."""
        return row_max(self.form_rows, np.abs(self.form_rows.data))

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """For each variable and for each row, the number of the independent problem that it belongs to."""
        size, height = self.program.size, self.linear.shape[0]
        if self.copies:
            return np.zeros(size, dtype=int), np.zeros(height, dtype=int)
        # The columns are y, s and the cones. The rows are the constraints, the equations s = A y, and those of D.
        sizes = join(np.full(block.count, block.dimension) for block in self.program.cones).astype(int)
        entries = np.arange(self.program.constraint_count, height), np.arange(len(sizes)).repeat(sizes)
        in_cones = sp.csr_array((np.ones(sizes.sum()), entries), shape=(height, len(sizes)))
        identity = sp.eye_array(self.form_rows.shape[0])
        incidence = [
            [self.linear, self.in_forms.jacobian.pattern[:, :-1], in_cones],
            [self.form_rows, identity, None],
            [None, self._curvature + identity, None],
        ]
        found = components(sp.block_array(incidence))
        labels = np.unique(join([found.of_variable[:size], found.of_row[:height]]), return_inverse=True)[1]
        return labels[:size], labels[size:]

    def by_row(self, point: Point) -> Array:
        """The rows' multipliers in a point."""
        of_inequalities = [point[level.u][: level.inequalities.size] for level in self.levels]
        others = [*(point[level.v] for level in self.levels), *(-point[level.w] for level in self.levels)]
        return join(of_inequalities + others)

    def by_bound(self, point: Point) -> Array:
        """The multipliers of the lower bounds in a point, and those of the upper ones, with an entry for each y."""
        sides = np.zeros((2, self.program.size))
        for level in self.levels:
            (below, above), place = level.bounded, self.program.positions(level.symbol)
            of_bounds = point[level.u][level.inequalities.size :]
            sides[0, place[below]], sides[1, place[above]] = np.split(of_bounds, [len(below)])
        return sides

    def point(self, y: Array, multipliers: Array, of_bounds: Array) -> Point:
        """The inverse of `by_row` and `by_bound`."""
        levels, point = self.levels, self.program.unpack(y)
        sizes = [[level.inequalities.size, level.v.size, level.w.size] for level in levels]
        parts = np.split(multipliers, np.cumsum(np.transpose(sizes))[:-1])
        for number, level in enumerate(levels):
            (below, above), place = level.bounded, self.program.positions(level.symbol)
            u, v, w = parts[number :: len(levels)]
            point |= {level.u: join([u, of_bounds[0, place[below]], of_bounds[1, place[above]]])}
            point |= {level.v: v, level.w: -w}
        return point


class Jacobian:
    """Of the rows, with the other matrices that are derived from it."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix, self.transposed = matrix, matrix.T
        self.sizes = sparse.by_rows(np.abs(matrix.data), matrix.indices, matrix.indptr, matrix.shape)
        self.transposed_sizes = self.sizes.T


@dataclass(frozen=True)
class Expansion:
    """At one y and parameters p. `row_slopes` are the nonzeros of the rows' Jacobian by the `forms`."""

    functions: Functions
    y: Array
    p: Array
    forms: Array
    rows: Array
    row_slopes: Array

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.functions.jacobian(self.row_slopes)

    @cached_property
    def sizes(self) -> Array:
        return sizes_of(self.y)

    @cached_property
    def row_terms(self) -> Array:
        """The sum of the magnitudes of each row's terms, which is what its rounding grows with."""
        return self.jacobian.sizes @ np.abs(self.y) + np.abs(self.rows)

    @cached_property
    def row_sizes(self) -> Array:
        """What a row's violation is measured against."""
        return np.maximum(self.jacobian.sizes @ self.sizes, LEAST_SIZE)

    @cached_property
    def _cost_slopes(self) -> Array:
        """By the forms."""
        return self.functions.in_forms.gradient(self.forms, self.p)[1][:-1]

    @cached_property
    def _cost_gradient(self) -> Array:
        return self.functions.cost + self.functions.forms.transposed_product(self._cost_slopes)

    def gradient(self, multipliers: Array) -> Array:
        """Of the Lagrangian, without the bounds."""
        return self._cost_gradient + self.jacobian.transposed @ multipliers

    def gradient_terms(self, multipliers: Array) -> Array:
        """The sum of the magnitudes of each entry's terms."""
        of_cost = np.abs(self.functions.cost) + self.functions.form_sizes.transposed_product(np.abs(self._cost_slopes))
        return of_cost + self.jacobian.transposed_sizes @ np.abs(multipliers)

    def by_parameters(self, multipliers: Array, symbols: Sequence[Symbol]) -> tuple[sp.csr_array, sp.csr_array]:
        """The Jacobians of the Lagrangian's gradient and of the rows, by some of the parameters."""
        functions, count = self.functions, len(self.forms)
        source, places = functions.in_forms.conditions_by_parameters, functions.program.unpack_parameters
        columns = join(places(np.arange(len(self.p)))[symbol] for symbol in symbols)
        whole = sp.csr_array(source.matrix(np.nan_to_num(source(self.forms, self.p, multipliers)[0]))[:, columns])
        return sp.csr_array(functions.form_rows.T @ whole[: count - 1]), whole[count:]

    def gradient_by_parameters(self, multipliers: Array, on_gradient: Array, on_rows: Array) -> Point:
        """The gradient in the parameters of weights on the Lagrangian's gradient and on the rows."""
        on_forms = np.append(self.functions.forms @ on_gradient, 0.0)
        (slope,) = self.functions.in_forms.mixed(self.forms, self.p, multipliers, on_forms, on_rows)
        return self.functions.program.unpack_parameters(slope)


def sizes_of(y: Array) -> Array:
    """What an error in each variable is measured against: its magnitude, but at least about that of the others."""
    return np.maximum(np.abs(y), np.clip(np.abs(y).max(), LEAST_SIZE, 1.0))


def _in_forms(program: Program) -> Program:
    """The cost and the rows less their terms that are linear in y, as functions of s.

    s has one idle entry more, since a program needs a variable.
    """
    tape, rows = program.tape, program.sweeps.rows
    s = Symbol.vector("forms", len(rows) + 1)
    of_arguments = s.expression[: len(rows)].scatter(rows, program.sweeps.on_terms.shape[0])
    start = 0

    def rewrite(layer: Layer, arguments: list[Expression]) -> Expression:
        nonlocal start
        size, first = layer.stop - layer.start, start
        start += size * len(arguments)
        shifts = (of_arguments[at : at + size] for at in range(first, start, size))
        return layer.apply([argument + shift for argument, shift in zip(arguments, shifts, strict=True)])

    outputs = tape.substitute({symbol: np.zeros(symbol.size) for symbol in program.symbols}, rewrite)
    blocks = (Constraints("rows", outputs[1:]),)
    return Program("the forms", outputs[0], (Variables.of(s),), blocks, parameters=program.parameters)
