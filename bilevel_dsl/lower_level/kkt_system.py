"""The linearised KKT conditions, from which come Newton's step, the response's accuracy, and every derivative.

With the Hessian H = A' D A, the rows' Jacobian J, and B, E and F from `tangents.py`, the system in the free variables is

    [ H     0     J' B' ] [ dy  ]     [ top    ]
    [ 0     0     F'    ] [ tau ]  =  [ 0      ]
    [ B J   F     -E    ] [ mu  ]     [ bottom ].

It is singular where the response has ties, or active rows are dependent. So a regularised matrix is factorised, once,
and preconditions a Krylov method on the true one. What that cannot reduce lies in the null space, and is reported.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir import sparse
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.tape import keep_entries, row_max
from bilevel_dsl.lower_level.expansion import Expansion
from bilevel_dsl.lower_level.linear_algebra import Entries, Operator, factorised, least_residual, together
from bilevel_dsl.lower_level.tangents import Tangent

# What is added to the scaled diagonal for the variables, and taken from it for the rows, in the order of trial.
# Without pivoting, their product must be above rounding. The second suits nearly dependent rows, and the third a weak
# curvature. The last is for a matrix that is factorised with pivoting.
_REGULARISATIONS = ((1e-7, 1e-7), (1e-3, 1e-12), (1e-12, 1e-3), (1e-13, 1e-13))
# The most iterations of the Krylov method, and the same where a semidefinite cone makes the preconditioner a rough one.
_ITERATIONS, _SEMIDEFINITE_ITERATIONS = 30, 300
# The factors of an earlier matrix get so many iterations, and one more for so many unknowns if they are dense.
_OLD_ITERATIONS, _UNKNOWNS_EACH = 8, 40
# A residual is in the null space if one more step of refinement removes less than this share of it.
_IRREDUCIBLE = 1e-2
# The steps of refinement that clear a direction of the null space of the factorisation's errors.
_REFINEMENTS = 2
# A direction is curved if it moves a curved form by this share of what it could. Less is left over from the solve.
_CURVED = 1e-2
# A curvature below this share of a product's cannot be what makes that product convex.
_NEGLIGIBLE = 1e-9
# Beside the mean size of the gradient's terms, and of their rounding, no entry's counts as less than this share.
_LEAST_SHARE = 1e-3
# A form with more variables than this fills the Hessian.
_LONG_FORM = 30
# A dense Hessian pays while its variables are at most this many times the long forms.
_TALL = 5
# A system up to this many times as large as an earlier one has about the same fill.
_LIKE_SIZE = 1.3
# Earlier factors serve while no variable's curvature has changed by more than this factor.
_LIKE_CURVATURE = 100.0
# A chain of rows that each pin one more variable is followed for so long.
_PINNING_PASSES = 60


class Singular(Exception):
    """The system could not be solved, in the time that was left."""


class TooFlat(Singular):
    """A direction is curved, but too weakly to be told from the null space."""


@dataclass(frozen=True)
class Step:
    """`y` is zero for the variables at their bounds, and `multipliers` is B' mu."""

    y: Array
    multipliers: Array


@dataclass(frozen=True)
class Remainder:
    """What no step can meet of the two right sides. `ray` is the direction in the null space to which that leads."""

    top: Array
    bottom: Array
    ray: Step


@dataclass(frozen=True)
class _Factors:
    """`inverse` is that of the regularised matrix, with rows and columns multiplied by `scale`."""

    inverse: Operator
    scale: Array
    stiffness: Array
    iterations: int
    """How many of them cost as much as a new factorisation."""


class KktSystem:
    """An `earlier` one with the same active set lends its factors. Only a game's system differs from its `adjoint`."""

    def __init__(
        self, at: Expansion, tangent: Tangent, is_free: Array, *earlier: KktSystem | None, adjoint: bool = False
    ) -> None:
        self.at, self.tangent, self.is_free, self._adjoint = at, tangent, is_free, adjoint
        self._functions, self._free = at.functions, np.flatnonzero(is_free)
        self._primal = len(self._free) + tangent.slides.shape[1]
        self.size = self._primal + len(tangent.compliance)
        self._factors: _Factors | None = None
        self._trial = next((own._trial for own in earlier if own), 0)
        self._is_full: bool = any(own._is_full and self.size < _LIKE_SIZE * own.size for own in earlier if own)
        alike = (own for own in earlier if own and own._adjoint == adjoint and own.has_active_set(tangent, is_free))
        self._old: _Factors | None = next(filter(None, (own._factors or own._old for own in alike)), None)

    def has_active_set(self, tangent: Tangent, is_free: Array) -> bool:
        return np.array_equal(self.is_free, is_free) and self.tangent.has_active_set_of(tangent)

    def solve(
        self, top: Array, bottom: Array, accuracy: float, deadline: Deadline, rounding: Array | None = None
    ) -> tuple[Step, Remainder | None]:
        """To a share `accuracy` of the right side, or to its `rounding`, which has the entries of both parts.

        The step does not move in the null space.
        """
        right = self.packed(top, self._weighed(bottom, 0.0 * bottom))
        noise = np.zeros(self.size) if rounding is None else self.packed(*np.split(rounding, [len(top)]))
        if not np.isfinite(right).all():
            raise Singular
        if (np.abs(right) <= noise).all():
            return self.step(np.zeros(self.size)), None
        if self._old and not self._factors and self._is_scaled_like(self._old):
            solution, _, is_solved = self._iterate(self._old, right, noise, accuracy, deadline)
            if is_solved:
                return self.step(solution), None
        failure = Singular
        for _ in _REGULARISATIONS:
            if factors := self._factorise(deadline):
                solution, residual, is_solved = self._iterate(factors, right, noise, accuracy, deadline)
                if is_solved:
                    return self.step(solution), None
                remainder = self._remainder(factors, residual)
                if remainder and self.curved_part(remainder.ray.y) > _CURVED * np.abs(remainder.ray.y).max():
                    failure = TooFlat
                elif remainder:
                    noise = np.maximum(noise, _IRREDUCIBLE * np.abs(residual))
                    return self.step(self._iterate(factors, right - residual, noise, accuracy, deadline)[0]), remainder
            if deadline.passed or self.tangent.spectra:
                break
            self._factors, self._trial = None, (self._trial + 1) % len(_REGULARISATIONS)
        raise failure

    def _is_scaled_like(self, old: _Factors) -> bool:
        """Otherwise the old scale would hide an entry that counts now, and a step would be short for no reason."""
        return bool((np.abs(np.log(self._stiffness / old.stiffness)) <= np.log(_LIKE_CURVATURE)).all())

    @cached_property
    def _stiffness(self) -> Array:
        """About the diagonal of H."""
        of_forms = abs(self.curvature) @ self._functions.form_lengths
        return self._functions.form_sizes.pull(of_forms)[self._free] + np.finfo(float).tiny

    def _iterate(
        self, factors: _Factors, right: Array, noise: Array, accuracy: float, deadline: Deadline
    ) -> tuple[Array, Array, bool]:
        """The solution, the residual, and whether that is small enough."""
        scale = factors.scale
        allowed = scale * noise + max(_LEAST_SHARE * (scale * noise).mean(), accuracy * np.abs(scale * right).max())
        iterations = _ITERATIONS if factors is self._factors else factors.iterations
        iterations = _SEMIDEFINITE_ITERATIONS if self.tangent.spectra else iterations
        solution, residual = least_residual(
            lambda z: scale * self._times(scale * z), factors.inverse, scale * right, allowed, iterations, deadline
        )
        return scale * solution, residual / scale, bool((np.abs(residual) <= allowed).all())

    def _remainder(self, factors: _Factors, residual: Array) -> Remainder | None:
        """None unless the residual is in the null space."""
        scale = factors.scale
        ray = scale * factors.inverse(scale * residual)
        for _ in range(_REFINEMENTS):
            ray -= scale * factors.inverse(scale * self._times(ray))
        if not np.linalg.norm(scale * self._times(ray)) <= _IRREDUCIBLE * np.linalg.norm(scale * residual):
            return None
        is_primal = np.abs(ray / scale)[: self._primal].max(initial=0.0) > _CURVED * np.abs(ray / scale).max()
        direction = self.step(ray * (is_primal | (np.arange(self.size) >= self._primal)))
        return Remainder(self._unpacked(residual), residual[self._primal :], direction)

    def curved_part(self, move: Array) -> float:
        """The most that a move of y changes a form in which the cost is curved, however weakly, in the units of y.

        Two optimal responses agree in the forms of every term that is convex on its own.
        """
        bent = self.curvature @ (self._functions.forms @ move)
        return float((np.abs(bent) / self._curved_sizes).max(initial=0.0))

    @cached_property
    def _curved_sizes(self) -> Array:
        """Infinite for a form that does not count: one in a product, or one that may make up for a product."""
        curvature, lengths = self.curvature, self._functions.form_lengths
        roots = np.sqrt(curvature.diagonal())
        most = roots.repeat(sparse.lengths(curvature)) * roots[curvature.indices]
        is_indefinite = row_max(curvature, 1.0 * ~(np.abs(curvature.data) <= (1 + _CURVED) * most)) > 0
        sizes = abs(curvature) @ lengths
        is_counted = (sizes > 0) & ~is_indefinite
        if is_indefinite.any():
            is_counted &= sizes * lengths <= _NEGLIGIBLE * (sizes * lengths)[is_indefinite].max()
        return np.where(is_counted, sizes, np.inf)

    @cached_property
    def curvature(self) -> sp.csr_array:
        """D."""
        return self._functions.curvature(self.at, self.tangent.multipliers)

    def dense(self) -> Array:
        """The whole matrix, for a small system."""
        return np.reshape([self._times(column) for column in np.eye(self.size)], (self.size, self.size)).T

    def hessian_times(self, move: Array) -> Array:
        forms = self._functions.forms
        product = forms.pull(self.curvature @ (forms @ move))
        return product if self.rivalry is None else product + self._hessian_of_rivals @ move

    @cached_property
    def rivalry(self) -> tuple[sp.csr_array, sp.csr_array] | None:
        """In a game, the Jacobians of the Lagrangian's gradient and of the rows by the rivals' variables."""
        copies = list(self._functions.copies.values())
        return self.at.by_parameters(self.tangent.multipliers, copies) if copies else None

    @cached_property
    def _hessian_of_rivals(self) -> sp.csr_array:
        assert self.rivalry is not None
        return sp.csr_array(self.rivalry[0].T) if self._adjoint else self.rivalry[0]

    @cached_property
    def _normals(self) -> tuple[sp.csr_array, sp.csr_array]:
        """[B J, F] as it stands below the diagonal, and the same for the transpose above it."""
        own = self._on_unknowns(self.at.jacobian.matrix)
        if self.rivalry is None:
            return own, own
        whole = self._on_unknowns(self.at.jacobian.matrix + self.rivalry[1])
        return (own, whole) if self._adjoint else (whole, own)

    @cached_property
    def _transposed(self) -> sp.csc_array:
        return self._normals[1].T

    def _on_unknowns(self, jacobian: sp.csr_array) -> sp.csr_array:
        rows, slides = sparse.product(self.tangent.rows, jacobian), self.tangent.slides
        rows = _columns(rows, self.is_free)
        return sp.hstack([rows, slides], format="csr") if slides.shape[1] else rows

    def _times(self, z: Array) -> Array:
        primal, dual = z[: self._primal], z[self._primal :]
        top = self._transposed @ dual
        top[: len(self._free)] += self.hessian_times(self._unpacked(z))[self._free]
        return np.concatenate([top, self._weighed(self._normals[0] @ primal, dual)])

    def _weighed(self, rows: Array, dual: Array) -> Array:
        """`rows - E dual`."""
        weighed = rows - self.tangent.compliance * dual
        for span, spectrum in self.tangent.spectra:
            weighed[span] = spectrum.weighed(rows[span], dual[span])
        return weighed

    def packed(self, top: Array, bottom: Array) -> Array:
        return np.concatenate([top[self._free], np.zeros((self._primal - len(self._free), *top.shape[1:])), bottom])

    def _unpacked(self, z: Array) -> Array:
        y = np.zeros(len(self.is_free))
        y[self._free] = z[: len(self._free)]
        return y

    def step(self, z: Array) -> Step:
        return Step(self._unpacked(z), z[self._primal :] @ self.tangent.rows)

    def _factorise(self, deadline: Deadline) -> _Factors | None:
        if self._factors is None and not deadline.passed:
            (values, rows, columns), scale, is_primal = self._scaled_matrix
            size, (raised, lowered) = len(scale), _REGULARISATIONS[self._trial]
            shifts = np.where(is_primal, raised, -lowered), np.arange(size), np.arange(size)
            inverse = factorised(
                together((values, rows, columns), shifts), size, self.rivalry is None, self._is_full, deadline
            )
            if inverse is None or not np.isfinite(values).all():
                return None
            own, padding = self.size, np.zeros(size - self.size)
            solve, self._is_full = inverse.solve, inverse.is_full
            shortened = (lambda right: solve(np.append(right, padding))[:own]) if len(padding) else solve
            self._factors = _Factors(
                shortened, scale[:own], self._stiffness, _OLD_ITERATIONS + inverse.is_full * size // _UNKNOWNS_EACH
            )
        return self._factors

    @cached_property
    def _scaled_matrix(self) -> tuple[Entries, Array, Array]:
        """Its entries, the scale, and which unknowns are no multipliers. Some may follow the system's own."""
        hessian, definitions, added = self._hessian()
        size, (below, above) = self.size + 2 * added, (_entries(own, self._primal) for own in self._normals)
        below, above = together(below, definitions), together(above, definitions)
        dual = np.arange(self._primal, self.size)
        is_primal = (np.arange(size) < self._primal) | (np.arange(size) >= self.size + added)
        # A variable weighs as much as its curvature, or as its gradient's terms do over a move of its own size.
        terms = (self.at.gradient_terms(self.tangent.multipliers) / self.at.sizes)[self._free]
        mean = np.mean(terms) if terms.any() else 1.0
        weights = np.zeros(size)
        weights[: len(terms)] = terms
        np.maximum.at(weights, hessian[1], np.abs(hessian[0]))
        is_alone = (np.bincount(below[2], minlength=size) == 0) & (weights > 0)  # A row would magnify a tiny weight.
        scale = np.maximum(weights, _LEAST_SHARE * mean * ~is_alone) ** -0.5
        lengths = np.zeros(size)
        lengths[dual] = np.sqrt(self.tangent.compliance)
        np.maximum.at(lengths, below[1], np.abs(below[0]) * scale[below[2]])
        scale = np.where(is_primal, scale, 1 / np.where(lengths > 0, lengths, mean**-0.5))
        parts = hessian, below, (above[0], above[2], above[1]), (-self.tangent.compliance, dual, dual)
        values, rows, columns = together(*parts)
        return (values * scale[rows] * scale[columns], rows, columns), scale, is_primal

    def _hessian(self) -> tuple[Entries, Entries, int]:
        """H for the preconditioner; the rows that define any forms which became unknowns; and the number of those.

        Long forms fill H. If they are many, BLAS forms it. If they are few beside their variables, they are kept apart.
        """
        forms, curvature = self._functions.form_rows, keep_entries(self.curvature, self.curvature.data != 0)
        is_curved = sparse.lengths(curvature) > 0
        is_long, is_loose = is_curved & (sparse.lengths(forms) > _LONG_FORM), self.is_free.copy()
        none = np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        rivals = none if self.rivalry is None else _entries(_columns(self._hessian_of_rivals[self._free], self.is_free))
        if is_long.any():
            is_loose[self._free[_pinned(self._normals[0], self.tangent.compliance == 0)[: len(self._free)]]] = False
        place = np.cumsum(self.is_free) - 1
        columns = np.flatnonzero(is_loose & (self._functions.form_sizes.pull(1.0 * is_curved) > 0))
        if is_long.any() and len(columns) <= _TALL * is_long.sum() and self._is_filled(columns, is_long, curvature):
            gram = self._functions.forms.gram(curvature, columns).ravel()
            entries = gram, place[columns].repeat(len(columns)), np.tile(place[columns], len(columns))
            return together(entries, rivals), none, 0
        forms = keep_entries(forms, is_loose[forms.indices] & is_curved.repeat(sparse.lengths(forms)))
        values, rows, columns = _entries(forms)
        kept, columns = np.flatnonzero(sparse.lengths(forms) > _LONG_FORM), place[columns]
        is_apart, added = np.isin(rows, kept), len(kept)
        defining, apart = self.size + np.arange(added), self.size + added + np.arange(added)
        short = together((values[~is_apart], rows[~is_apart], columns[~is_apart]), (np.ones(added), kept, apart))
        shape = forms.shape[0], self.size + 2 * added
        left, right = sparse.by_entries(short[0], short[2], short[1], shape[::-1]), sparse.by_entries(*short, shape)
        sums = values[is_apart], defining[np.searchsorted(kept, rows[is_apart])], columns[is_apart]
        hessian = _entries(sparse.product(left, sparse.product(curvature, right)))
        return together(hessian, rivals), together(sums, (-np.ones(added), defining, apart)), added

    def _is_filled(self, columns: Array, is_long: Array, curvature: sp.csr_array) -> bool:
        """Whether the most used of these variables meets most others in two steps, unlike in many small problems."""
        sizes, reached = self._functions.form_sizes, np.zeros(len(self.is_free))
        reached[columns[np.argsort(sizes.pull(1.0 * is_long)[columns])[-1:]]] = 1.0
        for _ in range(2):
            reached = 1.0 * (sizes.pull(abs(curvature) @ (sizes @ reached)) > 0)
        return bool(2 * reached[columns].sum() >= len(columns))


def _pinned(normals: sp.csr_array, is_rigid: Array) -> Array:
    """Marks variables that the active rows hold on their own: two on one pair, as at a kink, or one on a last unknown.

    Their curvature changes only the multipliers, which one more iteration mends. In a lasso or a network they
    are nearly all.
    """
    lengths, is_pinned = sparse.lengths(normals) * is_rigid, np.zeros(normals.shape[1], dtype=bool)
    first = normals.indptr[:-1][lengths == 2]
    pairs, signs = np.sort([normals.indices[first], normals.indices[first + 1]], axis=0), normals.data[first]
    keys, is_rising = pairs[0].astype(np.int64) * normals.shape[1] + pairs[1], signs * normals.data[first + 1] > 0
    is_pinned[pairs[:, is_rising][:, np.isin(keys[is_rising], keys[~is_rising])]] = True
    pattern = keep_entries(normals, is_rigid.repeat(sparse.lengths(normals))).astype(bool).astype(float)
    for _ in range(_PINNING_PASSES):
        if not (is_last := pattern @ (1.0 * ~is_pinned) == 1).any():
            break
        is_pinned[pattern.indices[is_last.repeat(sparse.lengths(pattern))]] = True
    return is_pinned


def _columns(matrix: sp.csr_array, is_kept: Array) -> sp.csr_array:
    kept, place = keep_entries(matrix, is_kept[matrix.indices]), np.cumsum(is_kept) - 1
    return sparse.by_rows(kept.data, place[kept.indices], kept.indptr, (matrix.shape[0], is_kept.sum()))


def _entries(matrix: sp.csr_array, top: int = 0) -> Entries:
    return matrix.data, top + np.arange(matrix.shape[0]).repeat(sparse.lengths(matrix)), matrix.indices
