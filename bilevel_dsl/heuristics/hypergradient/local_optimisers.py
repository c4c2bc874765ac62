"""Local optimisers on the reduced problem: quasi-Newton, Gauss-Newton and Brent's method.

All evaluate through `trial`, which keeps and proposes the best point, and all are ended by `_watched` when they stop
gaining. So nothing rests on what an optimiser returns, or on its own test of convergence.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize, minimize_scalar

from bilevel_dsl.heuristics.coordinates import Coordinates
from bilevel_dsl.heuristics.hypergradient.augmented_lagrangian import LONGEST_STEP, augmented_lagrangian
from bilevel_dsl.heuristics.hypergradient.linearised_response import LinearisedResponse, is_worth_linearising
from bilevel_dsl.heuristics.hypergradient.reduced import Evaluation, ReducedProblem
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.methods.contract import Candidate, Context
from bilevel_dsl.methods.face_walk import has_cheap_faces, walk_from
from bilevel_dsl.methods.streaming import Emit
from bilevel_dsl.structure.record import FEW_VARIABLES

# A point whose rows are violated by no more than this is worth verifying, and one unit of violation is this bad.
_FEASIBLE, _PENALTY = 1e-8, 1e9
# An improvement is proposed at once if it is this share of the value, and verifying stays this share of the time.
_WORTH_KEEPING, _VERIFYING_SHARE = 1e-4, 0.3
# A descent ends when so many evaluations together gain less than this share of the value.
_PATIENCE, _LEAST_GAIN = 12, 1e-6
# One that is behind the best point ends when they gain less than this share of that lead.
_CATCHING_UP = 0.1
# Under constraints, it goes on for up to so many while its own values move.
_MOST_INFEASIBLE = 1000
# The first step of a descent moves no coordinate further than this.
_FIRST_STEP = 0.3
# Stationarity is judged over the first of these steps, and Brent's method ends with the second.
_COARSE_STEP, _FINE_STEP = 0.1, 1e-5
# A slope below this share of the value is none.
_FLAT = 1e-10
# A trust region begins as wide as a bounded variable's range.
_RADIUS = 10.0
# It shrinks after a step that keeps less than the first share of its promise, and grows above the second.
_POOR, _GOOD = 0.25, 0.75
# So many poor steps show kinks or curvature in the response, which a quasi-Newton method learns and a Jacobian lacks.
_MISSES = 5
# Beyond so many variables, and so many for each constraint, the method of multipliers takes the place of SLSQP.
_MANY_VARIABLES, _VARIABLES_EACH = 150, 10
_LBFGS = {"maxcor": 30, "ftol": 1e-12, "gtol": 1e-8}


class _Stop(Exception):
    """Ends a library's loop."""


@dataclass(frozen=True)
class Trial:
    """`merit` is the objective plus a penalty on violation, and infinite where a follower has no response."""

    z: Array
    merit: float
    evaluation: Evaluation | None


class LocalOptimisers:
    def __init__(self, context: Context, emit: Emit, deadline: Deadline, start: Point) -> None:
        """The leader's integers keep their values in `start`."""
        self._context, self._emit, self._deadline = context, emit, deadline
        self._problem = ReducedProblem(context.followers, context.options.workers, start[context.form.leader.symbol])
        self.coordinates = Coordinates(self._problem.box)
        self._constraint_count = self._problem.inequality_count + self._problem.equality_count
        self._is_constrained, self.has_equations = self._constraint_count > 0, self._problem.equality_count > 0
        self.best = self._last = Trial(np.full(len(self._problem.box[0]), np.nan), math.inf, None)
        self._gradients: Array | None = None
        self._stationary: Trial | None = None  # Where the last Gauss-Newton steps found that nothing is left to gain.
        self._is_exact = not any(solver.working_sets for solver in context.followers.solvers)
        self._proposed, self._next_proposal = math.inf, 0.0

    def trial(self, z: Array) -> Trial:
        z = np.clip(z, *self.coordinates.bounds)
        if np.array_equal(z, self._last.z) and (len(z) or self._last.evaluation):
            return self._last
        evaluation = None if self._deadline.passed else self._problem.evaluate(self.coordinates.x(z), self._deadline)
        self._last, self._gradients = Trial(z, self._merit(evaluation), evaluation), None
        if self._last.merit < self.best.merit:
            self.best = self._last
            is_worth_it = self.best.merit < self._proposed - _WORTH_KEEPING * abs(self.best.merit)
            if is_worth_it and work.spent() >= self._next_proposal:
                self.propose()
        return self._last

    def trial_at(self, point: Point) -> Trial:
        leader = self._context.form.leader
        return self.trial(self.coordinates.of(point[leader.symbol][: leader.visible]))

    def propose(self) -> None:
        """Hands over the best point, if it is new and feasible."""
        best, began = self.best, work.spent()
        if best.evaluation and best.merit < self._proposed and best.merit == best.evaluation.values[0]:
            self._proposed = best.merit
            self._emit(Candidate(best.evaluation.point, exact=self._is_exact, ties=False))
            self._next_proposal = began + (work.spent() - began) / _VERIFYING_SHARE

    def quasi_newton(self, start: Trial) -> Trial:
        """SLSQP under constraints, unless its dense steps would be slow, and L-BFGS-B in a box.

        SLSQP also takes a box of few variables. Its line search asks only for a decrease, and so spends less on kinks.
        """
        if start is self._stationary or self.trial(start.z).evaluation is None:
            return start
        scale = np.abs(self._slopes()[0]).max(initial=0.0) / _FIRST_STEP or 1.0
        known = self._known()

        def functions(z: Array, trial: Callable[[Array], Trial]) -> tuple[Array, Array]:
            """Where there is no response, a wall that rises from the last good point makes the method step back."""
            nonlocal known
            if trial(z).evaluation is not None:
                known = self._known()
                return known[1], known[2]
            move, values, slopes = z - known[0], known[1].copy(), known[2].copy()
            rise = abs(slopes[0] @ move) + _LEAST_GAIN * scale
            values[0], slopes[0] = values[0] + rise, 3 * rise * move / (move @ move)
            return values, slopes

        def run(trial: Callable[[Array], Trial]) -> None:
            def values(z: Array) -> Array:
                """A step that the line search rejects needs no slopes."""
                return evaluation.values if (evaluation := trial(z).evaluation) else functions(z, trial)[0]

            def part(chosen: slice | int, unit: float) -> dict[str, Any]:
                return {
                    "fun": lambda z: values(z)[chosen] / unit,
                    "jac": lambda z: functions(z, trial)[1][chosen] / unit,
                }

            split, count, box = 1 + self._problem.inequality_count, self._constraint_count, self.coordinates.bounds
            has_few_rows = len(start.z) > max(_MANY_VARIABLES, _VARIABLES_EACH * count)
            multiplications = len(start.z) ** 2 * (len(start.z) + count)
            if count and (has_few_rows or multiplications > LONGEST_STEP):
                return augmented_lagrangian(lambda z: functions(z, trial), start.z, box, split - 1, scale, _LBFGS)
            settings: dict[str, Any] = {"method": "L-BFGS-B", "options": _LBFGS}
            if self._is_constrained or 1 < len(start.z) <= FEW_VARIABLES:
                kinds = {"ineq": slice(1, split), "eq": slice(split, None)}
                constraints = [part(rows, -1.0) | {"type": kind} for kind, rows in kinds.items()]
                settings = {"method": "SLSQP", "constraints": constraints, "options": {"ftol": 1e-11, "maxiter": 500}}
                settings["callback"] = lambda _: work.charge(work.SLSQP_STEP, multiplications)
            minimize(x0=start.z, bounds=Bounds(*box), **part(0, scale), **settings)

        return self._watched(run, start, _PATIENCE * (1 + 2 * self._is_constrained))

    def gauss_newton(self, start: Trial) -> Trial:
        """Solves the leader's problem against the linearised response, in a trust region, while that predicts well.

        The last iterate is returned even if it just misses a row on the response, since the next method mends that.
        """
        context = self._context
        if not is_worth_linearising(context.structure):
            return start
        model = LinearisedResponse(context.followers, context.options.workers, self._problem.box, self._deadline)
        current = start

        def run(trial: Callable[[Array], Trial]) -> None:
            nonlocal current
            radius, penalty, misses = _RADIUS, 0.0, 0
            while current.evaluation and misses < _MISSES:
                region = self.coordinates.x(current.z - radius), self.coordinates.x(current.z + radius)
                if (step := model.step(current.evaluation.point, region)) is None:
                    return
                penalty = max(penalty, 2 * step.price)  # Above the multipliers' sum, the penalty is exact.
                before = self._merit(current.evaluation, penalty)
                promised = before - step.value - penalty * step.violation
                is_feasible = current.merit == current.evaluation.values[0]
                new = trial(self.coordinates.of(step.x))
                length = np.abs(new.z - current.z)[model.links].max(initial=0.0)
                if promised <= _LEAST_GAIN * abs(step.value) * is_feasible:
                    current = min(current, new, key=lambda trial: trial.merit)
                    self._stationary = current if is_feasible and length < radius / 2 else None
                    return
                kept = (before - self._merit(new.evaluation, penalty)) / promised
                if kept < _POOR:
                    radius, misses = length / 3, misses + 1
                elif kept > _GOOD:
                    radius = max(radius, 2 * length)
                current = new if kept > 0 else current

        self._watched(run, start, 2 * _PATIENCE)
        return current if current is self._stationary else self._onto_kinks(current)

    def _onto_kinks(self, near: Trial) -> Trial:
        """Steps zigzag across the kinks of a piecewise-affine response. A walk between its faces ends on them."""
        context = self._context
        if near.evaluation is None or not has_cheap_faces(context.structure):
            return near
        end = walk_from(context.workspace, near.evaluation.point, self._deadline)
        return min(near, self.trial_at(end), key=lambda trial: trial.merit) if end else near

    def flat_coordinates(self, at: Trial) -> Array:
        """Those on which nothing depends there, as where the followers that they price sit on their bounds."""
        if self.trial(at.z).evaluation is None:
            return np.zeros(len(at.z), dtype=bool)
        return np.abs(self._slopes()).max(axis=0) <= _FLAT * (1 + abs(at.merit))

    def rises_towards(self, at: Trial, z: Array) -> bool:
        """False where the point is infeasible, since the objective is then no guide."""
        evaluation = self.trial(at.z).evaluation
        return bool(evaluation and at.merit == evaluation.values[0] and self._slopes()[0] @ (z - at.z) > 0)

    def brent(self, low: Trial, middle: Trial, high: Trial) -> Trial:
        """For one variable, in a bracket."""

        def run(trial: Callable[[Array], Trial]) -> None:
            bounds, options = (low.z[0], high.z[0]), {"xatol": _FINE_STEP}
            minimize_scalar(lambda z: _finite(trial(np.array([z])), middle), bounds=bounds, options=options)

        return self._watched(run, middle, _PATIENCE)

    def is_stationary(self, at: Trial) -> bool:
        """Whether a short step down the gradient promises nothing. At a nondifferentiable minimum it is False."""
        if self._is_constrained or self.trial(at.z).evaluation is None:
            return True
        slope = self._slopes()[0]
        move = np.clip(at.z - _COARSE_STEP * np.sign(slope), *self.coordinates.bounds) - at.z
        return bool(-slope @ move <= _WORTH_KEEPING * abs(at.merit))

    def _watched(self, run: Callable[[Callable[[Array], Trial]], None], start: Trial, patience: int) -> Trial:
        """Runs a library's loop until it ends or stops gaining, and returns its best trial."""
        best, merits = start, [start.merit]
        recent: deque[Trial] = deque(maxlen=patience)

        def trial(z: Array) -> Trial:
            nonlocal best
            before, new = self._last, self.trial(z)
            if new is not before:
                best = new if new.merit < best.merit else best
                merits.append(best.merit)
                recent.append(new)
            # Under constraints, the iterates are feasible only in the end. Until then their own values show progress.
            values = [t.evaluation.values[0] for t in recent if t.evaluation and t.merit > t.evaluation.values[0]]
            lowest = min([best.merit, *values])
            least = max(_LEAST_GAIN * abs(lowest), _CATCHING_UP * (lowest - self.best.merit))
            is_idle = len(merits) > patience and not merits[-patience - 1] - best.merit > least
            is_moving = len(merits) < _MOST_INFEASIBLE and np.ptp(values or [0]) > least
            if (is_idle and not is_moving) or self._deadline.passed:
                raise _Stop
            return new

        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", RuntimeWarning)
                run(trial)
        except _Stop:
            pass
        self.propose()
        return best

    def _known(self) -> tuple[Array, Array, Array]:
        assert self._last.evaluation is not None
        return self._last.z, self._last.evaluation.values, self._slopes()

    def _slopes(self) -> Array:
        """Of all functions by the coordinates, at the last trial."""
        assert self._last.evaluation is not None
        if self._gradients is None:
            stretch = self.coordinates.stretch(self._last.z)
            self._gradients = self._problem.gradients(self._last.evaluation.point, self._deadline) * stretch
        return self._gradients

    def _merit(self, evaluation: Evaluation | None, penalty: float = _PENALTY) -> float:
        if evaluation is None:
            return math.inf
        (value,), inequalities, equalities = np.split(evaluation.values, [1, 1 + self._problem.inequality_count])
        violation = max(inequalities.max(initial=0.0), np.abs(equalities).max(initial=0.0))
        return float(value + penalty * violation * (violation > _FEASIBLE))


def _finite(trial: Trial, reference: Trial) -> float:
    """Interpolation cannot use an infinite value."""
    return min(trial.merit, reference.merit + 1 + abs(reference.merit))
