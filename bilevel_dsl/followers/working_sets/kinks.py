"""For a follower with a smooth cost over a data matrix, whose only rows are bounds and kinks in single variables.

That is a lasso, an elastic net, a classifier, or the dual of a kernel machine. A variable that rests at a kink or a
bound is left out of Newton's step, and joins when its slope says that it would gain. A factor of the Hessian is kept
as a preconditioner for as long as the working set stays the same.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.followers.working_sets.steps import ACCURACY, Solve, bounded_step, factorised, length
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Point, join
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.sweeps import Swept
from bilevel_dsl.ir.tape import Tape

# The most steps, and the most variables in a working set, whose Hessian is dense.
_STEPS, _LARGEST = 300, 4000
# At one step, so many variables may join, or this share of those in the set.
_JOINING, _GROWTH = 10, 0.3
# An old factor is replaced when conjugate gradients need more iterations than this.
_ITERATIONS = 25
# Their accuracy in a Newton step is the residual so far, but no worse than the first. The second is for an adjoint.
_ROUGH, _FINE = 1e-2, 1e-6
# A curvature above this need not be known exactly.
_CURVED = 1e-6


@dataclass(frozen=True)
class Kinks:
    """Each helper is the larger of two lines in its variable: `slopes * y + offsets`, the steeper one second.

    `rows` are those lines' rows in g, and `weights` the helper's coefficients there.
    """

    helpers: Array
    variables: Array
    slopes: Array
    offsets: Array
    rows: Array
    weights: Array

    @classmethod
    def of(cls, level: Level) -> Kinks | None:
        """None unless all of the level's rows are such, or bounds on its own decisions."""
        y, visible, tape = level.symbol, level.visible, Tape(level.g)
        is_fixed = tape.symbols.keys() <= {y} and not tape.layers
        if level.equalities.size or level.cones or not is_fixed or level.curved[visible:].any():
            return None
        matrix = tape.slopes([y])
        on_helpers = sp.coo_array(sp.csc_array(matrix[:, visible:]))
        rows, count = on_helpers.row, y.size - visible
        is_paired = np.array_equal(on_helpers.col, np.arange(count).repeat(2)) and (on_helpers.data < 0).all()
        is_whole = len(set(rows)) == len(rows) and np.isin(np.arange(level.inequalities.size), rows).all()
        lines = matrix[rows][:, :visible]
        if not (is_paired and is_whole) or (np.diff(lines.indptr) > 1).any():
            return None
        seen, weights = np.full((count, 2), -1), -on_helpers.data
        seen.flat[np.diff(lines.indptr) > 0] = lines.indices
        variables, slopes = seen.max(axis=1), lines.sum(axis=1) / weights
        order = (np.argsort(slopes.reshape(-1, 2), axis=1) + 2 * np.arange(count)[:, None]).T
        is_single = ((seen == variables[:, None]) | (seen < 0)).all() and len(set(variables)) == count
        if not is_single or (slopes[order[0]] == slopes[order[1]]).any():
            return None
        offsets = level.g.constant[rows] / weights
        return cls(visible + np.arange(count), variables, slopes[order], offsets[order], rows[order], weights[order])

    @property
    def places(self) -> Array:
        return (self.offsets[0] - self.offsets[1]) / (self.slopes[1] - self.slopes[0])


@dataclass(frozen=True)
class Resting:
    """A point with tight helpers. `left` and `right` are the cost's one-sided slopes by each decision."""

    y: Array
    swept: Swept
    value: float
    gradient: Array
    left: Array
    right: Array


class KinkedNewton:
    """`program` is the level on its own."""

    def __init__(self, level: Level, program: Program, kinks: Kinks) -> None:
        self._level, self._program, self._kinks, self._sweeps = level, program, kinks, program.sweeps
        self._cost = self._sweeps.linear[:1].toarray()[0]
        self._lower, self._upper = (side[: level.visible] for side in program.bounds)
        self._kink = np.full(level.visible, np.inf)
        self._kink[kinks.variables] = kinks.places
        self._factor: tuple[Array, Solve] | None = None
        self._last: Resting | None = None

    def start(self, point: Point) -> Array:
        """The point's response, or the last one if it has none."""
        y = point[self._level.symbol]
        return y if y.any() or self._last is None else self._last.y

    def solve(self, start: Array | Resting, point: Point, deadline: Deadline) -> Resting | None:
        p, y = self._program.parameter_vector(point), start.y if isinstance(start, Resting) else start
        at = self._at(np.clip(y[: len(self._kink)], self._lower, self._upper), p)
        for _ in range(_STEPS):
            slope = np.where(at.right < 0, at.right, np.maximum(at.left, 0.0))
            error = np.abs(slope).max() / max(1.0, np.abs(at.gradient).max())
            if error <= ACCURACY:
                self._last = at
                return at
            try:
                moved = None if deadline.passed or not np.isfinite(error) else self._step(at, p, slope, error)
            except np.linalg.LinAlgError:
                return None
            if moved is None:
                return None
            at = moved
        return None

    def _completed(self, decisions: Array) -> Array:
        kinks = self._kinks
        return join([decisions, (kinks.slopes * decisions[kinks.variables] + kinks.offsets).max(axis=0)])

    def _swept(self, y: Array, p: Array) -> tuple[Swept, float]:
        swept = self._sweeps.at(self._sweeps.forms @ y, p)
        return swept, swept.value + float(self._cost @ y)

    def _at(self, decisions: Array, p: Array, known: tuple[Swept, float] | None = None) -> Resting:
        kinks, y = self._kinks, self._completed(decisions)
        swept, value = known or self._swept(y, p)
        gradient = self._cost + self._sweeps.forms.pull(swept.slope)
        left, right = gradient[: len(decisions)].copy(), gradient[: len(decisions)].copy()
        for own, is_past in ((left, decisions > self._kink), (right, decisions >= self._kink)):
            own[kinks.variables] += gradient[kinks.helpers] * np.where(is_past[kinks.variables], *kinks.slopes[::-1])
        left[decisions <= self._lower], right[decisions >= self._upper] = -np.inf, np.inf
        return Resting(y, swept, value, gradient, left, right)

    def _is_free(self, at: Resting) -> Array:
        decisions = at.y[: len(self._kink)]
        return (self._lower < decisions) & (decisions < self._upper) & (decisions != self._kink)

    def _step(self, at: Resting, p: Array, slope: Array, error: float) -> Resting | None:
        decisions, is_working = at.y[: len(slope)], self._is_free(at)
        gains = np.abs(slope) * ~is_working
        joining = np.argsort(-gains)[: max(_JOINING, int(_GROWTH * is_working.sum()))]
        is_working[joining[gains[joining] > 0]] = True
        own = np.flatnonzero(is_working)
        if len(own) > _LARGEST:
            return None
        is_above = ((decisions > self._kink) | ((decisions == self._kink) & (slope < 0)))[own]
        low = np.where(is_above, np.maximum(self._kink[own], self._lower[own]), self._lower[own])
        high = np.where(is_above, self._upper[own], np.minimum(self._kink[own], self._upper[own]))
        room = low - decisions[own], high - decisions[own]
        step = self._by_old_factor(at, own, -slope[own], min(_ROUGH, max(error, ACCURACY / error / 10)))
        if step is None or (step < room[0]).any() or (step > room[1]).any():
            step = bounded_step(self._new_factor(at, own), slope[own], room)
        tried: list[tuple[Array, tuple[Swept, float]]] = []

        def value_at(share: float) -> float:
            moved, change = decisions.copy(), share * step
            moved[own] = np.where(change <= room[0], low, np.where(change >= room[1], high, moved[own] + change))
            tried.append((moved, self._swept(self._completed(moved), p)))
            return tried[-1][1][1]

        if not length(value_at, at.value, float(slope[own] @ step)):
            return None
        return self._at(tried[-1][0], p, tried[-1][1])

    def _new_factor(self, at: Resting, own: Array) -> Solve:
        self._factor = own, factorised(self._sweeps.forms.gram(at.swept.curvature, own))
        return self._factor[1]

    def _by_old_factor(self, at: Resting, own: Array, right: Array, accuracy: float) -> Array | None:
        if self._factor is None or not np.array_equal(own, self._factor[0]):
            return None
        forms, whole, shape = self._sweeps.forms, np.zeros(len(at.y)), (len(own), len(own))

        def times(direction: Array) -> Array:
            whole[own] = direction
            return forms.pull(at.swept.bent(forms @ whole))[own]

        hessian, inverse = (LinearOperator(shape, function, dtype=float) for function in (times, self._factor[1]))
        solution, failed = cg(hessian, right, rtol=accuracy, maxiter=_ITERATIONS, M=inverse)
        return None if failed else solution

    def response(self, at: Resting, point: Point) -> Point:
        """A helper's cost is shared between its two lines so that its variable is stationary, as far as that goes."""
        level, kinks, (below, above) = self._level, self._kinks, self._level.bounded
        own, paid, y = at.gradient[kinks.variables], at.gradient[kinks.helpers], at.y[kinks.variables]
        balancing = np.clip((-own - paid * kinks.slopes[0]) / (kinks.slopes[1] - kinks.slopes[0]), 0.0, paid)
        steep = np.where(y == kinks.places, balancing, paid * (y > kinks.places))
        rents = at.gradient.copy()
        rents[kinks.variables] += (paid - steep) * kinks.slopes[0] + steep * kinks.slopes[1]
        is_low, is_high = (at.y == side for side in self._program.bounds)
        u = join([np.zeros(level.inequalities.size), (rents * is_low)[below], -(rents * is_high)[above]])
        u[kinks.rows] = np.array([paid - steep, steep]) / kinks.weights
        return {level.symbol: at.y, level.u: np.maximum(u, 0.0), level.v: np.zeros(0)}

    def pull_back(self, at: Resting, point: Point, weights: Point) -> Point:
        """The gradient in the parameters of `weights` times the response. A helper moves with its variable."""
        kinks, own = self._kinks, np.flatnonzero(self._is_free(at))
        follows = np.where(at.y[kinks.variables] > kinks.places, *kinks.slopes[::-1])
        on_y, adjoint = weights[self._level.symbol].copy(), np.zeros(len(at.y))
        on_y[kinks.variables] += follows * on_y[kinks.helpers]
        if len(own):
            found = self._by_old_factor(at, own, on_y[own], _FINE)
            adjoint[own] = self._new_factor(at, own)(on_y[own]) if found is None else found
        adjoint[kinks.helpers] = follows * adjoint[kinks.variables]
        return self._program.unpack_parameters(-at.swept.mixed(self._sweeps.forms @ adjoint))

    def curvatures(self, at: Resting, point: Point) -> Array:
        """Of the free variables, and infinite for the others."""
        is_free = np.pad(self._is_free(at), (0, len(self._kinks.helpers)))
        return np.where(is_free, self._sweeps.forms.diagonal(at.swept.curvature, _CURVED), np.inf)
