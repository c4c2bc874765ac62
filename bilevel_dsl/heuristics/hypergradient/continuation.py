"""Hypergradient descent with barrier smoothing, for convex followers whose response jumps or ties.

The exact response of an LP is piecewise constant in its costs, so its gradient is zero or does not exist. That of
`lower_level/central_path.py` is smooth. The method descends along it for a few steps, lowers the barrier's weight, and
goes on. A heavy weight shows the trend over many pieces, and a light one the piece at hand. Only x is proposed, so
every point is judged with the exact followers. The leader's variables must be continuous.
"""

import math

import numpy as np

from bilevel_dsl.heuristics.hypergradient.local_optimisers import LocalOptimisers, Trial
from bilevel_dsl.heuristics.starts import nearest_feasible
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.central_path import CentralPath
from bilevel_dsl.methods.contract import Candidate, Context, Proposals
from bilevel_dsl.methods.streaming import Emit, streamed

# The weight falls by this factor, at most so many times in a sweep.
_FALL, _WEIGHTS = 3.0, 12
# Each weight gets so many trials. Under constraints the iterates are feasible only in the end, so it gets more.
_TRIALS, _CONSTRAINED_TRIALS = 20, 60
# A sweep ends once a weight changes the value by less than this share, and the method once a whole sweep does.
_SETTLED = 2e-3


class _Smoothed(LocalOptimisers):
    """The local optimisers along the central path. Their values are not the leader's, so they propose nothing."""

    def __init__(self, context: Context, deadline: Deadline, start: Point) -> None:
        super().__init__(context, lambda _: None, deadline, start)
        self._problem.responses = self.path = CentralPath(context.form)
        self._whole_deadline, self._none, self._trials_left = deadline, self.best, 0

    def descend(self, point: Point, weight: float) -> Trial:
        self.path.weight, self._deadline = weight, self._whole_deadline
        self.best = self._last = self._none
        self._trials_left = _CONSTRAINED_TRIALS if self._is_constrained else _TRIALS
        return self.quasi_newton(self.trial_at(point))

    def trial(self, z: Array) -> Trial:
        before, new = self._last, super().trial(z)
        self._trials_left -= new is not before
        if self._trials_left <= 0:
            self._deadline = self._deadline.within(0.0)
        return new


def continuation(context: Context, start: Point) -> Proposals[None]:
    """Sweeps through the weights from the best point, or else from the start, for as long as that gains."""

    def work(emit: Emit, deadline: Deadline) -> None:
        if deadline.passed:
            return
        local, best = _Smoothed(context, deadline, start), context.best
        while not deadline.passed:
            before = best.value
            point = best.incumbent.point if best.incumbent else nearest_feasible(context, start) or start
            _sweep(context, local, point, emit, deadline)
            if not best.value < before or _is_settled(before, best.value):
                return

    return streamed(context, work)


def _sweep(context: Context, local: _Smoothed, point: Point, emit: Emit, deadline: Deadline) -> None:
    x, merit = context.form.leader.symbol, math.inf
    for weight in local.path.calibrate(context.followers.respond(point)) / _FALL ** np.arange(_WEIGHTS):
        if deadline.passed:
            return
        end = local.descend(point, weight)
        if end.evaluation is None:
            continue
        point = end.evaluation.point
        emit(Candidate({x: point[x]}, ties=False))
        if _is_settled(merit, end.merit):
            return
        merit = end.merit


def _is_settled(before: float, after: float) -> bool:
    return abs(before - after) <= _SETTLED * abs(after) < math.inf
