"""Simulated annealing over the leader's integers, by steps in one of them and swaps between two.

No assignment is tried twice. A move is likelier the more it bears on the followers, by the slope of their Lagrangian
and of their nearly active constraints. Until the leader's constraints hold, no move may raise their violation.

Where stored responses show that a move cannot beat the incumbent, their bound stands in for its value. So the search
walks on that bound, and solves the followers only where it looks best.
"""

import math
from dataclasses import replace

import numpy as np

from bilevel_dsl.compiler.standard_form import lagrangian
from bilevel_dsl.heuristics.annealing import Annealer
from bilevel_dsl.heuristics.direct_search.completion import Completion, needs_completion
from bilevel_dsl.heuristics.direct_search.trials import Trial, Trials
from bilevel_dsl.ir.expression import Array, Point, stack
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import LP_ACCURACY, WHOLE
from bilevel_dsl.methods.contract import Candidate, Context, Proposals
from bilevel_dsl.methods.face_walk import optimise_on_face
from bilevel_dsl.verification.claims import Incumbent

# So many moves are drawn at once, and those that meet the leader's own rows are tried in turn.
_DRAWN = 64
# This share of the moves ignores the guidance.
_BLIND = 0.2
# Fruitless moves for each integer: after which the search goes elsewhere, and after which it ends.
_RESTART, _PATIENCE = 10, 500
# The search ends when so many draws in a row bring nothing new, or two for each integer if that is fewer.
_EXHAUSTED = 30
# The cost of a move that solves nothing.
_SCREENED_MOVE = work.Weight(300)


class IntegerSearch(Annealer[Trial]):
    temperature = 0.15
    """No descent follows a move, so most lose much, and few of those should be accepted."""
    tie = LP_ACCURACY

    def __init__(self, context: Context) -> None:
        form = context.form.fixed
        leader, x = form.leader, form.leader.symbol
        self._x, self._integers = x, np.flatnonzero(leader.variables.integer)
        super().__init__(context, math.inf, _PATIENCE * len(self._integers))
        low, high = context.workspace.analysis.boxes[x]
        self._low, self._high = np.ceil(low - WHOLE)[self._integers], np.floor(high + WHOLE)[self._integers]
        others = [*(level.symbol for level in form.followers), *form.multipliers]
        rows = stack([leader.inequalities[: leader.written], leader.equalities, -leader.equalities])
        self._completion = Completion(context) if needs_completion(context.structure) else None
        tape = Tape(rows)
        is_in_x = tape.degrees(others) == 0
        if self._completion:
            is_in_x &= abs(tape.slopes([x])) @ ~leader.variables.integer == 0
        self._rows_in_x = tape = Tape(rows[is_in_x])
        tape.symbols = {x: tape.symbols[x]} if x in tape.symbols else {}
        functions = stack([*(part for f in form.followers for part in (f.objective, f.inequalities, f.equalities))])
        given = {symbol: np.zeros(symbol.size) for symbol in others}
        value = sum((lagrangian(level) for level in form.followers), leader.objective * 0.0)
        blocks = (Constraints("functions", functions),)
        self._guide = Program("the guide", value, (Variables.of(x),), blocks, parameters=given)
        self._trials = Trials(context, breaks_ties=not self._completion)
        self._tried: set[bytes] = set()
        self._origin: Point = {}
        self._neighbours: list[Array] = []
        self._start = context.followers.admissible(context.start)
        self._adopted: Incumbent | None = None
        self._empty_draws = 0

    def run(self) -> Proposals[None]:
        return self._anneal()

    def _goes_on(self) -> bool:
        return self._empty_draws < min(_EXHAUSTED, 2 * len(self._integers)) and super()._goes_on()

    def _move(self) -> Proposals[Trial | None]:
        context, size, best = self._context, len(self._integers), self._context.best.incumbent
        if best and best is not self._adopted:  # Whichever method found it.
            self._current = Trial(best.point, np.array([best.value]), np.zeros(1))
            self._adopted, self._fruitless = best, 1
        current = self._current or Trial.failed(1)
        point = current.point or self._start
        if self._fruitless % (_RESTART * size) == 0 or self._empty_draws:
            point = self._elsewhere(point)
            current = self._current = replace(Trial.failed(1), point=point)
        moved = self._neighbour(point)
        self._empty_draws = self._empty_draws + 1 if moved is None else 0
        if moved is None:
            return None
        self._tried.add(self._key(moved))
        point = point | {self._x: moved}
        if (bound := self._trials.bound(point)) >= context.best.value:
            work.charge(_SCREENED_MOVE)
            return Trial(point, np.array([bound]), np.zeros(1))
        point = (self._completion and self._completion.of(point)) or point
        trial = self._trials.at(point)
        point = trial.point or point
        if trial.value < context.best.value - LP_ACCURACY * (1 + abs(trial.value)):
            yield Candidate(point, exact=not context.followers.needs_polish)
            if size < context.form.leader.visible and context.structure.is_convex:
                yield from optimise_on_face(context, point)
        return replace(trial, point=point) if trial.violations.sum() <= current.violations.sum() else None

    def _key(self, x: Array) -> bytes:
        return (x[self._integers] if self._completion else x).tobytes()

    def _neighbour(self, point: Point) -> Array | None:
        """A neighbour that has not been tried."""
        for is_fresh in (point is not self._origin, True):
            if is_fresh:
                self._origin, self._neighbours = point, self._draw(point)
            while self._neighbours:
                if self._key(moved := self._neighbours.pop()) not in self._tried:
                    return moved
        return None

    def _draw(self, point: Point) -> list[Array]:
        """One integer moves by a step, or two do: one that the guide picks, and one that goes back towards zero."""
        random, x = self._random, point[self._x]
        z, columns = x[self._integers], np.arange(_DRAWN)
        trials = np.repeat(z[:, None], _DRAWN, axis=1)
        first = random.choice(len(z), _DRAWN, p=self._chances(point))
        steps = np.where(
            z[first] <= self._low[first], 1, np.where(z[first] >= self._high[first], -1, random.choice([-1, 1], _DRAWN))
        )
        lengths = np.where(self._high[first] - self._low[first] > 1, random.geometric(0.6, _DRAWN), 1)
        trials[first, columns] += steps * lengths
        for step, movable in ((1, z > self._low), (-1, z < self._high)):
            swaps = columns[(steps == step) & (random.random(_DRAWN) < 0.6)]
            if movable.any():
                trials[random.choice(np.flatnonzero(movable), len(swaps)), swaps] -= step
        moved = np.repeat(x[:, None], _DRAWN, axis=1)
        moved[self._integers] = np.clip(trials, self._low[:, None], self._high[:, None]) + 0.0
        excess = self._excess(moved)
        return list(moved.T[excess <= max(excess.min(), LP_ACCURACY)])

    def _excess(self, xs: Array) -> Array:
        """By how much each column breaks the rows that are the leader's alone."""
        leader = self._context.form.fixed.leader
        if leader.auxiliaries and not any(map(leader.uses, self._guide.parameters)):
            xs = leader.tighten({self._x: xs})
        rows = self._rows_in_x({self._x: xs})
        return np.nan_to_num(np.maximum(rows, 0.0), nan=np.inf).sum(axis=0)

    def _chances(self, point: Point) -> Array:
        """By the slope of the followers' value in each integer, and by the flows that it multiplies or caps."""
        source, x = self._guide.derivatives, point[self._x]
        p = self._guide.parameter_vector(point)
        rows, entries = source.jacobian(x, p)
        pattern = source.jacobian.pattern
        pressure = np.abs(entries) * (np.abs(entries) > np.maximum(-rows[pattern.indices], 0.0) + LP_ACCURACY)
        pressure = np.bincount(np.repeat(np.arange(len(x)), np.diff(pattern.indptr)), pressure, len(x))
        scores = np.sqrt(np.nan_to_num(np.abs([source.gradient_at(x, p), pressure])[:, self._integers], posinf=0.0))
        guided = (scores / np.maximum(scores.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        chances = guided + _BLIND * (guided.sum() or 1.0) / len(guided)
        return chances / chances.sum()

    def _elsewhere(self, point: Point) -> Point:
        for _ in range(self._random.integers(2, 8)):
            moved = self._neighbour(point)
            point = point if moved is None else point | {self._x: moved}
        return point
