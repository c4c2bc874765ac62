"""Newton's method on a follower's KKT conditions, with a primal-dual active set.

A solver's tolerance bounds the follower's gap, and not the error in y. Where the cost is weakly curved, a gap of 1e-10
can leave y wrong in its first digit, and where a row is about to become active, in its fifth. Newton's step is in the
units of y, so the method ends only when that step is short.

Each step solves `kkt_system.py` on the active set. Then the rows that are violated join that set, and those with a
negative multiplier leave it. This is a semismooth Newton method, so it converges from near a regular solution
(Hintermüller, Ito and Kunisch, SIAM J. Optim. 13(3)). From elsewhere it may not, so it has a budget.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel_dsl.ir.cones import Cones
from bilevel_dsl.ir.expression import Array, Point, join
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tolerances import HUGE
from bilevel_dsl.lower_level.expansion import Functions
from bilevel_dsl.lower_level.iterate import Iterate, Solved
from bilevel_dsl.lower_level.kkt_system import KktSystem, Singular, Step
from bilevel_dsl.lower_level.line_search import Trial, line_search, ratio_test
from bilevel_dsl.lower_level.poles import Poles
from bilevel_dsl.lower_level.tolerances import FINE, LEAST_SHARE, LEAST_SIZE, RESOLVED, SUM_ERROR, TIE, VIOLATION

# The method has converged when a step is this short. The next would be far shorter, and rounding allows little less.
_CONVERGED = 1e-8
# Dependent active rows may disagree by this share of their terms, since x is only so accurate.
_DISAGREEMENT = 1e-7
# Far from a nonlinear solution, a linear system is solved only to this share of its right side.
_COARSE = 2e-2
# A ray is followed for up to this many times the size of y. A change in a logarithm counts as the second share of it.
_RAY_LENGTH, _OF_LOGARITHM = 1e3, 1e-3
# A step is a setback unless it leaves fewer rows to change than before, or none and is this share of the last one.
_CONTRACTION = 0.9
# With rows to change, it may also be this share of the shortest one so far.
_LEAP = 0.2
# So many shorter steps in a row show convergence on their own.
_STEADY = 8
# Any budget lets a step change so many rows.
_FEW_CHANGES = 10
# Steps that are still this share of what they were half-way lead nowhere.
_ENDLESS = 0.3
# Beyond this, the slope of a saturating function may be rounded to zero.
_UNDERFLOW = 30.0


class NotAttained(Exception):
    """Every step improves and none gets shorter: the follower's infimum is not attained."""


@dataclass(frozen=True)
class Budget:
    """With `is_careful`, a step ends at the first row that it would violate. That is slow, but does not cycle.

    The first step may change so many rows as `changes`, and each later one half as many.
    The method ends with a step that is shorter than `enough`.
    """

    steps: int
    setbacks: int
    changes: float = math.inf
    is_careful: bool = False
    enough: float = _CONVERGED


class Newton:
    def __init__(self, functions: Functions) -> None:
        self.functions, self._poles = functions, Poles(functions)
        self._count, self._is_nonlinear = functions.program.constraint_count, "nonlinear" in functions.program.features
        self._latest: KktSystem | None = None  # Its factors may precondition the next system.
        self._is_equality = functions.is_equality[: self._count]

    @np.errstate(all="ignore")
    def start(self, point: Point, is_cold: bool = False) -> Iterate:
        """From an approximate response. A row is active if its multiplier outweighs its slack."""
        functions, (lower, upper) = self.functions, self.functions.program.bounds
        y = self._poles.away(np.clip(functions.program.pack(point), lower, upper), is_cold)
        at, multipliers, (below, above) = functions.at(y, point), functions.by_row(point), functions.by_bound(point)
        is_active = (multipliers > np.maximum(-at.rows, 0.0))[: self._count]
        side = np.where((below > y - lower) | (lower == upper), -1, 1 * (above > upper - y))
        iterate = Iterate(at, multipliers, is_active | self._is_equality, side)
        is_open = self._poles.applies(iterate.tangent)
        if is_open.any():  # What keeps a variable from its pole is the infinite slope there, and never a bound.
            is_bound = (at.jacobian.sizes @ (1.0 * ~is_open) == 0)[: self._count]
            iterate = replace(iterate, is_active=is_active & ~is_bound | self._is_equality)
            iterate = replace(iterate, side=side * (~is_open | (lower == upper)))
        return self.moved(self._with_held_auxiliaries(iterate, point), point)

    def _with_held_auxiliaries(self, iterate: Iterate, point: Point) -> Iterate:
        """An epigraph variable that costs nothing is held by no row. Once it costs something, it would make a ray."""
        level, at = self.functions.levels[0], iterate.at
        if len(self.functions.levels) > 1 or level.written == level.inequalities.size:
            return iterate
        is_held = np.pad(iterate.is_active, (0, len(at.rows) - self._count), constant_values=True)
        is_loose = (iterate.side == 0) & (np.arange(len(at.y)) >= level.visible) & (is_held @ at.jacobian.sizes == 0)
        if not is_loose.any():
            return iterate
        at = self.functions.at(np.where(is_loose, level.tighten(point | {level.symbol: at.y}), at.y), point)
        is_tight = np.abs(at.rows) <= VIOLATION * at.row_sizes
        rows = level.written + np.flatnonzero(is_tight[level.written : level.inequalities.size])
        entries = at.jacobian.matrix[rows][:, is_loose].tocoo()
        is_active = iterate.is_active.copy()
        is_active[rows[entries.row[np.unique(entries.col, return_index=True)[1]]]] = True
        return replace(iterate, at=at, is_active=is_active)

    def has_few_inequalities(self, count: int) -> bool:
        """Whether no more inequalities and bounds than this can become active."""
        (lower, upper), is_open = self.functions.program.bounds, self._poles.variables
        rows = self.functions.is_inequality & (abs(self.functions.linear) @ (1.0 * ~is_open) > 0)
        return bool(rows.sum() + ((np.isfinite(lower) | np.isfinite(upper)) & ~is_open).sum() <= count)

    def located(self, point: Point, last: Solved | None) -> Iterate:
        """Of an exact response. `last` is the method's latest solution, which may be that very one."""
        program, visible = self.functions.program, self.functions.levels[0].visible
        if last and np.array_equal(last.iterate.at.p, program.parameter_vector(point)):
            is_same = np.allclose(last.iterate.at.y[:visible], program.pack(point)[:visible], rtol=0, atol=_CONVERGED)
            return last.iterate if is_same else self.start(point)
        return self.start(point)

    def moved(self, iterate: Iterate, point: Point) -> Iterate:
        """The same iterate at the point's x, with the variables that are held exactly on their bounds."""
        lower, upper = self.functions.program.bounds
        y = np.choose(1 + iterate.side, [lower, iterate.at.y, upper])
        return replace(iterate, at=self.functions.at(y, point))

    @np.errstate(all="ignore")
    def solve(
        self,
        iterate: Iterate,
        point: Point,
        budget: Budget,
        deadline: Deadline,
        system: KktSystem | None = None,
        tie: float = TIE,
    ) -> Solved | None:
        """The solution of the KKT conditions at the point's x, or None. `system` may lend its factors."""
        fewest, setbacks, contractions, lengths = math.inf, 0, 0, [math.inf]
        for number in range(budget.steps):
            system = self._latest = iterate.system(self._latest, system)
            is_far = lengths[-1] > max(budget.enough, RESOLVED)
            is_inexact = is_far and self._is_nonlinear
            if iterate.tangent.spectra:  # Each digit costs many iterations, and a search has no use for the last ones.
                is_inexact = is_far or budget.enough > RESOLVED
            accuracy = min(max(lengths[-1], budget.enough), _COARSE) if is_inexact else FINE
            try:
                step, is_ray, is_met = self.step(iterate, system, accuracy, tie, deadline)
            except Singular:
                return None
            trial = line_search(iterate, step, point, self._poles, budget.is_careful or is_ray)
            if trial is None:
                return None
            if np.abs(trial.at.y).max() > HUGE:
                break
            length = self._length(iterate, step, trial)
            iterate, changes = self._revised(trial, point)
            is_shorter = length <= _CONTRACTION * lengths[-1]
            # Dependent rows may take turns in the active set for ever, without moving y.
            is_settled = not changes or (setbacks > 0 and max(length, lengths[-1]) <= RESOLVED)
            is_short = length <= budget.enough or (length <= RESOLVED and not is_shorter)  # Rounding may stop it.
            is_accurate = accuracy == FINE or budget.enough > RESOLVED
            contractions = contractions + 1 if is_shorter and length and not changes else 0
            is_done = is_settled and is_short and is_accurate and is_met and self._is_feasible(iterate)
            # Where no multipliers exist, y converges though the gradient never balances.
            if is_done and (self._is_balanced(iterate) or contractions > _STEADY):
                if self._has_underflown(iterate):
                    raise NotAttained
                return Solved(iterate, system)
            if not (length or changes or step.multipliers.any()) and accuracy == FINE:
                return None
            is_damped = trial.has_fallen and length > RESOLVED
            has_gained = changes < fewest or length < _LEAP * min(lengths) if changes else is_shorter or is_damped
            setbacks += not has_gained
            fewest = min(fewest, changes or math.inf)
            lengths.append(length)
            if setbacks > budget.setbacks or changes > max(budget.changes / 2**number, _FEW_CHANGES) or deadline.passed:
                return None
        is_endless = (
            not setbacks
            and len(lengths) > _STEADY
            and lengths[-1] > max(_ENDLESS * lengths[len(lengths) // 2], RESOLVED)
        )
        if is_endless and ratio_test(iterate, replace(step, y=step.y / RESOLVED)).min() == 1:
            raise NotAttained
        return None

    def _has_underflown(self, iterate: Iterate) -> bool:
        """Far out on exp(y), slope and curvature are both zero in floating point, though no optimum is attained."""
        y, (lower, upper) = iterate.at.y, self.functions.program.bounds
        is_out = (iterate.terms == 0) & (np.abs(y) > _UNDERFLOW) & np.isinf(np.where(y > 0, upper, lower))
        return bool(is_out.any() and (is_out & self._is_transcendental).any())

    @cached_property
    def _is_transcendental(self) -> Array:
        tape, symbols = self.functions.program.tape, self.functions.program.symbols
        layers = (layer for layer in tape.layers if layer.operation not in ("multiply", "power", "abs"))
        feeding = tape.feeding(join(np.arange(layer.start, layer.stop) for layer in layers).astype(int))
        return join(tape.entries(symbol, feeding) for symbol in symbols)

    def step(
        self, iterate: Iterate, system: KktSystem, accuracy: float, tie: float, deadline: Deadline
    ) -> tuple[Step, bool, bool]:
        """Also whether it follows a ray on which the cost falls, and whether it meets all linearised conditions."""
        at, tangent = iterate.at, iterate.tangent
        row_terms = abs(tangent.rows) @ at.row_terms
        rounding = SUM_ERROR * join([iterate.terms, row_terms])
        distances = tangent.rows @ tangent.distances
        step, remainder = system.solve(-iterate.gradient, -distances, accuracy, deadline, rounding)
        if remainder is None:
            return step, False, True
        terms = np.maximum(iterate.terms, LEAST_SHARE * iterate.terms.mean())
        is_ray = bool((np.abs(remainder.top) > tie * terms).any() and remainder.ray.y.any())
        disagree = bool((np.abs(remainder.bottom) > _DISAGREEMENT * np.maximum(row_terms, at.sizes.min())).any())
        if is_ray:
            length = at.sizes.max() / np.abs(remainder.ray.y).max() * _RAY_LENGTH
            step = replace(step, y=step.y + remainder.ray.y * length)
        if disagree:  # The multipliers then move until one of those rows leaves.
            step = replace(step, multipliers=step.multipliers + remainder.ray.multipliers)
        return step, is_ray, not (is_ray or disagree)

    def _length(self, iterate: Iterate, step: Step, trial: Iterate) -> float:
        """As a share of y. Next to a pole, a variable's distance from that counts too."""
        relative = np.abs(step.y / iterate.at.sizes).max()
        return float(max(relative, _OF_LOGARITHM * self._poles.change(iterate.at.y, trial.at.y, iterate.tangent)))

    def _revised(self, trial: Trial, point: Point) -> tuple[Iterate, int]:
        """The iterate on the next active set, and the number of changes."""
        at, count, (lower, upper) = trial.at, self._count, self.functions.program.bounds
        kept = trial.released(-SUM_ERROR)
        is_active = kept.is_active | ~trial.is_active & (at.rows > VIOLATION * at.row_sizes)[:count]
        margin = VIOLATION * at.sizes
        crossed = 1 * (trial.target > upper + margin) - (trial.target < lower - margin)
        side = np.where(trial.side == 0, crossed, kept.side)
        changes = int((is_active != trial.is_active).sum() + (side != trial.side).sum())
        y = np.clip(at.y, lower, upper)
        if not changes and np.array_equal(y, at.y):
            return trial, 0
        revised = Iterate(self.functions.at(y, point), trial.multipliers, is_active, side)
        revised = self._with_held_auxiliaries(revised, point)
        return revised, int((revised.is_active != trial.is_active).sum() + (side != trial.side).sum())

    def _is_feasible(self, iterate: Iterate) -> bool:
        at = iterate.at
        excess = np.where(self.functions.is_inequality, at.rows, np.abs(iterate.tangent.distances))
        outside = (block.violation(at.rows[span]).max() for block, span in self._smooth_cones)
        return bool((excess <= _DISAGREEMENT * at.row_sizes).all() and max(outside, default=0.0) <= _DISAGREEMENT)

    def _is_balanced(self, iterate: Iterate) -> bool:
        """A step is also short at an infinite curvature, as that of y^1.5 at zero, however far the optimum is."""
        steepest, multipliers = max(iterate.terms.max(), LEAST_SIZE), -iterate.tangent.multipliers
        imbalance = np.abs(iterate.gradient[iterate.side == 0]).max(initial=0.0)
        outside = (block.dual_violation(multipliers[span]).max() for block, span in self._smooth_cones)
        return bool(imbalance <= RESOLVED * steepest and max(outside, default=0.0) <= _DISAGREEMENT * steepest)

    @cached_property
    def _smooth_cones(self) -> list[tuple[Cones, slice]]:
        """With their rows. No projection keeps their entries and multipliers inside."""
        cones = self.functions.program.cones
        ends = self._count + np.cumsum([block.expression.size for block in cones], dtype=int)
        spans = (slice(end - block.expression.size, end) for block, end in zip(cones, ends, strict=True))
        return [(block, span) for block, span in zip(cones, spans, strict=True) if block.kind in ("exp", "pow")]
