"""Inverse optimisation: holds the response y of MILP followers, and looks for the best prices that induce it.

    minimise  F(x, y)  over x,  subject to  the leader's constraints  and  f(x, y) <= f(x, r)  for each response r.

A price is a continuous variable of the leader that is in no follower's constraints. Only prices move, so a response
stays feasible, and with y held the program is as a rule an LP. Its rows come from a local search around y, and from
solving the followers once that finds none. With m the multiplier of f(x, y), the responses with the least F + m f are
held next, as in a walk between faces. Independent followers count as one, whose cost f is the sum of theirs.
"""

from itertools import islice

import numpy as np

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.best_solver import BestSolver
from bilevel_dsl.ir.expression import Array, Expression, Point, Symbol, add, stack
from bilevel_dsl.ir.program import Constraints, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import LP_ACCURACY, PROGRESS
from bilevel_dsl.methods.contract import Candidate, Context, Method, Pause, Proposals
from bilevel_dsl.reformulations.parts import Block, assemble, continuous
from bilevel_dsl.structure.record import Structure

# Before the followers are solved, the local search makes so many rounds. Each tries the neighbours of so many
# responses, and at most so many of each.
_ROUNDS, _BEAM, _NEIGHBOURS = 8, 12, 50
# Beyond so many entries in the stored responses, only the followers' own solves add more.
_TABLE = 2_000_000
# So many responses become rows at once.
_ROWS = 40
# The walk ends when so many responses in a row cannot beat the incumbent.
_PATIENCE = 60


def _occurs(x: Symbol, expression: Expression) -> Array:
    tape = Tape(expression)
    return tape.entries(x, tape.feeding(tape.outputs.indices))


def _prices(form: StandardForm) -> Array:
    rows = stack(part for f in form.followers for part in (f.inequalities, f.equalities))
    return ~(form.leader.variables.integer | _occurs(form.leader.symbol, rows))


class _Walk:
    """From one verified point. The stored responses are the columns of a matrix, and are known by their numbers."""

    def __init__(self, context: Context, origin: Point) -> None:
        self._context, self._random, self._origin = context, context.random(), origin
        form, x = context.form.fixed, context.form.leader.symbol
        self._x = Variables.of(x, *(np.where(_prices(form), s, origin[x]) for s in context.workspace.analysis.boxes[x]))
        blocks: list[Block] = [block for level in form.followers for block in (level.variables, *level.constraints)]
        self._joint = assemble("the followers", add([f.objective for f in form.followers]), blocks, {x: origin[x]})
        self._completion = Solver(continuous(self._joint), "highs")
        self._cost, self._loss = Tape(self._joint.objective), Tape(form.leader.objective)
        self._stored = self._joint.pack(origin)[:, None]
        self._held: list[int] = []
        self._expanded: set[int] = set()
        self._seen: set[bytes] = set()
        self._tried: set[bytes] = set()

    def run(self) -> Proposals[None]:
        point, waiting = self._origin, [0]
        while waiting:
            self._held.append(index := waiting.pop(0))
            if found := (yield from self._induce(point | self._joint.unpack(self._stored[:, index]))):
                point, promise = found
                waiting = [i for i in np.argsort(promise, kind="stable")[:_PATIENCE] if i not in self._held]

    def _induce(self, point: Point) -> Proposals[tuple[Point, Array] | None]:
        """The best x for the point's y, if it beats the incumbent, and F + m f there for each stored response.

        The x is not checked if another response promises more.
        """
        context, best, rows = self._context, self._context.best, dict[int, Expression]()
        new = list(np.argsort(self._at(self._cost, point), kind="stable"))
        while (new := [index for index in new if index not in rows][:_ROWS]) and not context.deadline.passed:
            if context.slice_is_over():
                yield Pause()
            rows |= {index: self._cost.substitute(self._joint.unpack(self._stored[:, index])) for index in new}
            answer, margin = self._best_prices(point, stack(rows.values())), PROGRESS * best.magnitude
            if answer.point is None or answer.multipliers is None or not answer.value < best.value - margin:
                break
            point = point | {self._x.symbol: answer.point[: self._x.symbol.size]}
            self._store_neighbours(self._joint.pack(point), point, set())
            if new := (yield from self._better(point, 0)):
                continue
            promise = self._at(self._loss, point) + answer.multipliers[0] * self._at(self._cost, point)
            if (np.delete(promise, self._held) < promise[self._held[-1]] - margin).any():
                return point, promise
            if new := (yield from self._better(point, _ROUNDS)):
                continue
            if (response := context.followers.respond(point)) is None:
                break
            self._stored = np.column_stack([self._stored, self._joint.pack(response)])
            new = yield from self._better(point, 0)
            yield Candidate(response if new else point, exact=True)
            if not new:
                return point, promise
        return None

    def _at(self, function: Tape, point: Point, first: int = 0) -> Array:
        """Its value at the point's x, for each stored response from the first on."""
        x, ys = self._x.symbol, self._stored[:, first:]
        return function({x: np.repeat(point[x][:, None], ys.shape[1], axis=1), **self._joint.unpack(ys)})[0]

    def _best_prices(self, point: Point, costs: Expression) -> Solution:
        """At which the point's y costs no more than any of these."""
        context, leader, least = self._context, self._context.form.fixed.leader, Symbol.vector("least", 1)
        rows = Constraints("optimal", stack([self._joint.objective - least.expression, least.expression - costs]))
        blocks: list[Block] = [self._x, Variables.of(least), rows, *leader.constraints, *leader.cones]
        held = {symbol: point[symbol] for symbol in self._joint.symbols}
        solver = BestSolver(assemble("the prices", leader.objective, blocks, held), context.workspace.nlp)
        return solver.solve(point | {least: self._cost(point)}, tolerance=LP_ACCURACY, **context.deadline.settings)

    def _better(self, point: Point, rounds: int) -> Proposals[list[int]]:
        """The stored responses that beat the point's, the best first. The search goes on until there is one."""
        (cost,), costs = self._cost(point), self._at(self._cost, point)
        cost -= LP_ACCURACY * (1 + abs(cost))
        for _ in range(rounds):
            for index in islice((i for i in np.argsort(costs, kind="stable") if i not in self._expanded), _BEAM):
                if self._context.slice_is_over():
                    yield Pause()
                self._expanded.add(index)
                self._store_neighbours(self._stored[:, index], point, self._tried)
            costs = np.append(costs, self._at(self._cost, point, first=len(costs)))
            if costs.min() < cost:
                break
        return list(np.argsort(costs, kind="stable")[: (costs < cost).sum()])

    def _store_neighbours(self, y: Array, point: Point, tried: set[bytes]) -> None:
        """One integer moves by a step, or none does, and the continuous variables follow."""
        joint, (lower, upper), deadline, found = self._joint, self._joint.bounds, self._context.deadline, {}
        steps = [(i, s) for i in np.flatnonzero(joint.integer) for s in (-1, 1) if lower[i] <= y[i] + s <= upper[i]]
        for entry, step in [(0, 0), *self._random.permutation(np.array(steps))[:_NEIGHBOURS]]:
            moved = y.round() + step * (np.arange(len(y)) == entry)
            if (pattern := moved[joint.integer].tobytes()) in tried or self._stored.size > _TABLE or deadline.passed:
                continue
            tried.add(pattern)
            bounds = tuple(np.where(joint.integer, moved, side) for side in joint.bounds)
            answer = self._completion.solve(point, bounds=bounds, tolerance=LP_ACCURACY, **deadline.settings)
            if answer.outcome == Outcome.SOLVED and answer.point is not None:
                found[(answer.point.astype(np.float32) + 0.0).tobytes()] = answer.point
        self._stored = np.column_stack([self._stored, *(r for key, r in found.items() if key not in self._seen)])
        self._seen.update(found)


def _obstacle(structure: Structure) -> str | None:
    form = structure.form
    if form.is_game or form.uses_multipliers:
        return structure.coupling
    if any(level.cones or level.degrees.max() > 1 for level in form.followers):
        return "a follower is not linear in its own variables"
    is_paid = _occurs(form.leader.symbol, stack(level.objective for level in form.followers))
    return None if (is_paid & _prices(form)).any() else "the leader sets no price that only a follower's cost holds"


def _goes_first(structure: Structure) -> bool:
    """A follower with a list of options has a MILP of its own."""
    return structure.not_discrete_choice is not None


def _run(context: Context) -> Proposals[None]:
    if not context.best.incumbent:
        yield Pause()
    if context.best.incumbent:
        yield from _Walk(context, context.best.incumbent.point).run()


INVERSE_OPTIMISATION = Method(
    "inverse optimisation", "search", _obstacle, _run, title="inverse optimisation", goes_first=_goes_first
)
