"""Mehrotra's method for a smooth cost over linear rows and second-order cones, whose matrix x does not move.

That is a support vector machine in any of its forms, a quantile regression, a group lasso or a large portfolio. All
constraints are written `rows @ y + offset + slack = 0`: first `g`, then the cones, and last the equations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Point, join, stack
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.sweeps import Swept
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.lower_level.interior.cones import Scaling, SecondOrderCones
from bilevel_dsl.lower_level.interior.system import NormalEquations, block_diagonal
from bilevel_dsl.lower_level.working_sets.steps import ACCURACY

# The most steps, and the most in a row that do not halve the error once it is acceptable.
_STEPS, _STALLS = 60, 1
# Rounding may stop the method short of `ACCURACY`. Its best point then serves if its error is below this.
_ACCEPTABLE = 1e-7
# Of a slack and its multiplier, the smaller counts as this share of an error. It falls only with the root of the gap.
_APART = 0.01
# A step goes this share of the way to the cones' boundary.
_INSIDE = 0.99
# Each row gives way by this much for a unit change of its multiplier, which bounds the weights in the system.
_GIVE = 1e-8
# Under a cost that is not quadratic, a step is halved up to so often while the imbalance grows by this factor.
_HALVINGS, _GROWTH = 12, 2.0
# A start from the last solution is moved inside by its residuals, but at least by the first and at most by the second.
_PUSH = (1e-3, 1.0)

_Step = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Interior:
    """`imbalance` is the Lagrangian's gradient, `violation` the rows with their slacks, and `size` the cost's slope."""

    y: Array
    slack: Array
    multipliers: Array
    swept: Swept
    imbalance: Array
    violation: Array
    size: float


class InteriorNewton:
    """`program` is the level on its own."""

    @staticmethod
    def suits(level: Level) -> bool:
        has_linear_rows = not level.tape.outputs[1:, level.tape.first_term :].nnz
        return has_linear_rows and all(block.kind == "soc" for block in level.cones)

    def __init__(self, level: Level, program: Program) -> None:
        self._level, self._program, self._sweeps = level, program, program.sweeps
        self._cost = self._sweeps.linear[:1].toarray()[0]
        tape = Tape(stack([level.g, -level.cone_entries, level.equalities]))
        rows, forms = tape.slopes([level.symbol]), self._sweeps.forms.sparse()
        self._constants, self._moves = tape.outputs[:, [0]].toarray()[:, 0], tape.slopes(list(program.parameters))
        dimensions = [np.ones(level.u.size), *(np.full(block.count, block.dimension) for block in level.cones)]
        self._cones = SecondOrderCones(join(dimensions).astype(int))
        self._conic = slice(len(self._cones.identity))
        anywhere = (np.random.default_rng(0).uniform(0.5, 1, size) for size in (forms.shape[0], self._moves.shape[1]))
        with np.errstate(all="ignore"):  # An entry that this misses costs only the accuracy of a step.
            coupled = [
                1.0 * (self._sweeps.at(*anywhere).curvature != 0),
                self._cones.blocks,
                sp.eye_array(level.v.size),
            ]
        self.equations = NormalEquations(forms, rows, block_diagonal(coupled))
        self._rows = self.equations.parted(rows)
        self._last: Interior | None = None

    def start(self, point: Point) -> Interior | None:
        """The point's response, or else the last one."""
        level = self._level
        multipliers = join([point[level.u], point[level.w], point[level.v]])
        if not multipliers.any():
            return self._last
        y, p = point[level.symbol], self._program.parameter_vector(point)
        return self._at(y, -(self._rows @ y + self._offset(p))[self._conic], multipliers, p)

    def solve(self, start: Interior | None, point: Point, deadline: Deadline) -> Interior | None:
        p = self._program.parameter_vector(point)
        with np.errstate(all="ignore"):
            at = None
            if start:
                at = self._at(start.y, start.slack, start.multipliers, p)
                if self._error(at) > np.clip(self._error(start), ACCURACY, _ACCEPTABLE):
                    at = self._follow(self._pushed(at, p, _PUSH[0]), p, deadline)
            if at is None:
                y = np.clip(0.0, *self._program.bounds)
                at = self._at(y, 0 * self._cones.identity, np.zeros(len(self._constants)), p)
                at = self._follow(self._pushed(at, p, _PUSH[1]), p, deadline)
        self._last = at or self._last
        return at

    def _offset(self, p: Array) -> Array:
        return self._constants + self._moves @ p

    def _at(self, y: Array, slack: Array, multipliers: Array, p: Array) -> Interior:
        swept = self._sweeps.at(self._sweeps.forms @ y, p)
        slope, violation = self._cost + self._sweeps.forms.pull(swept.slope), self._rows @ y + self._offset(p)
        violation[self._conic] += slack
        size = max(1.0, np.abs(slope).max())
        return Interior(y, slack, multipliers, swept, slope + self._rows.pull(multipliers), violation, size)

    def _error(self, at: Interior) -> float:
        """Infinite where a number is not."""
        slack, multipliers, count = at.slack, at.multipliers[self._conic], self._level.u.size
        errors = [np.abs(at.imbalance) / at.size, np.abs(at.violation) / np.maximum(np.abs(self._constants), 1.0)]
        errors.append(np.abs(np.minimum(slack, multipliers * np.maximum(slack, 1.0))[:count]) / at.size * _APART)
        terms = 1 + abs(at.swept.value) + np.abs(self._cost) @ np.abs(at.y)
        errors.append(np.abs([slack @ multipliers, at.imbalance @ at.y]) / terms)
        errors += [-self._cones.eigenvalues(own)[1] for own in (slack, multipliers)]
        return float(np.nan_to_num(join(errors), nan=np.inf).max())

    def _pushed(self, at: Interior, p: Array, least: float) -> Interior:
        cones, multipliers = self._cones, at.multipliers.copy()
        push = np.clip(
            max(np.abs(at.violation).max(initial=0.0), np.abs(at.imbalance).max() / at.size), least, _PUSH[1]
        )
        slack = at.slack - at.violation[self._conic]
        slack[cones.heads] += np.maximum(-cones.eigenvalues(slack)[1], 0.0) + push
        outside = np.maximum(-cones.eigenvalues(multipliers[self._conic])[1], 0.0)
        multipliers[cones.heads] += outside + push / np.maximum(slack[cones.heads], 1.0)  # A far limit gets little.
        return self._at(at.y, slack, multipliers, p)

    def _follow(self, at: Interior, p: Array, deadline: Deadline) -> Interior | None:
        """The central path."""
        best, least, stalls = None, _ACCEPTABLE, 0
        for _ in range(_STEPS):
            error = self._error(at)
            stalls = stalls + 1 if best is not None and error > least / 2 else 0
            best, least = (at, error) if error < least else (best, least)
            if least <= ACCURACY or stalls > _STALLS or error == np.inf or deadline.passed:
                break
            try:
                at = self._step(at, p)
            except np.linalg.LinAlgError:
                break
        return best

    def _step(self, at: Interior, p: Array) -> Interior:
        cones, conic = self._cones, self._conic
        multipliers = at.multipliers[conic]
        scaling = cones.scaling(at.slack, multipliers)
        newton, scaled = self._newton(at, scaling), scaling @ multipliers

        def direction(target: Array) -> tuple[Array, Array, Array, float]:
            """For y, the slack and the multipliers, and its room. Scaled, the last two add up to `target`."""
            move, change = newton(-at.imbalance, -at.violation - np.pad(scaling @ target, (0, self._level.v.size)))
            of_slack = (_GIVE * change - at.violation - self._rows @ move)[conic]
            return move, of_slack, change, min(cones.room(at.slack, of_slack), cones.room(multipliers, change[conic]))

        _, of_slack, change, room = direction(-scaled)
        centre = (1 - min(room, 1.0)) ** 3 * (scaled @ scaled) / max(cones.count, 1) * cones.identity
        second_order = cones.product(scaling.mapped(np.reciprocal) @ of_slack, scaling @ change[conic])
        move, of_slack, change, room = direction(cones.quotient(centre - second_order, scaled) - scaled)
        allowed = _GROWTH * np.max([np.linalg.norm(at.imbalance), scaled @ scaled, _ACCEPTABLE])
        for length in min(1.0, _INSIDE * room) * 0.5 ** np.arange(_HALVINGS):
            moved = self._at(at.y + length * move, at.slack + length * of_slack, at.multipliers + length * change, p)
            if np.linalg.norm(moved.imbalance) <= allowed:
                break
        return moved

    def _newton(self, at: Interior, scaling: Scaling) -> _Step:
        """Solves `H a + rows' b = top` and `rows a - W W b = bottom` for a and b."""
        on_cones, conic = scaling.mapped(lambda own: 1 / (own**2 + _GIVE)), self._conic
        on_equations = sp.eye_array(self._level.v.size, format="csr") / _GIVE
        solve = self.equations.factorised(at.swept.curvature, block_diagonal([on_cones.matrix(), on_equations]))

        def weighted(rows: Array) -> Array:
            """By the eigenvalues, since rounding in the matrix would swamp the small ones."""
            return np.concatenate([on_cones @ rows[conic], rows[conic.stop :] / _GIVE])

        def step(top: Array, bottom: Array) -> tuple[Array, Array]:
            move = solve(top + self._rows.pull(weighted(bottom)))
            return move, weighted(self._rows @ move - bottom)

        return step

    def response(self, at: Interior, point: Point) -> Point:
        level = self._level
        u, w, v = np.split(at.multipliers, [level.u.size, level.u.size + level.w.size])
        y = level.tighten(point | {level.symbol: level.variables.nearest(at.y)})
        return {level.symbol: y, level.u: u, level.v: v, level.w: w}

    def pull_back(self, at: Interior, point: Point, weights: Point) -> Point:
        """The gradient in the parameters of `weights` times the response."""
        tiny = ACCURACY**2 * self._cones.identity  # A point that came from elsewhere may lie on the boundary.
        with np.errstate(all="ignore"):
            scaling = self._cones.final_scaling(at.slack + tiny, at.multipliers[self._conic] + tiny)
        try:
            on_y, on_rows = self._newton(at, scaling)(weights[self._level.symbol], np.zeros(len(self._constants)))
        except np.linalg.LinAlgError:
            return {}
        on_cost = at.swept.mixed(self._sweeps.forms @ on_y)
        return self._program.unpack_parameters(-on_cost - on_rows @ self._moves)

    def curvatures(self, at: Interior, point: Point) -> Array:
        return self._sweeps.forms.diagonal(at.swept.curvature, _ACCEPTABLE)
