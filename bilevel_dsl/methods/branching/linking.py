"""The tree over the high-point relaxation. It branches on the linking variables, which decide the response.

At a whole point, the follower is solved, and then the leader's best tie with the linking variables as they are. That is
the best point with those values, so a node in which they are all fixed is done.
"""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, stack
from bilevel_dsl.ir.lazy import Node, Row, Ruling
from bilevel_dsl.ir.program import Constraints, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.branching.directions import Directions
from bilevel_dsl.methods.branching.interdiction import Packing
from bilevel_dsl.methods.contract import Candidate, Context
from bilevel_dsl.methods.streaming import Emit
from bilevel_dsl.methods.tree import Unsolved
from bilevel_dsl.reformulations.parts import extended
from bilevel_dsl.structure.linear import LinearModel

# Of the sub-problems' rows, and of the follower's value in a tie.
_ACCURACY = 1e-9
# A cut must be violated by this to count.
_VIOLATED = 1e-5


@dataclass(frozen=True)
class _Answer:
    """For some values of the linking variables: the response, and the least value of the leader that is left open."""

    response: Array | None
    value: float


class Linking:
    def __init__(self, context: Context, model: LinearModel, packing: Packing | None) -> None:
        self._context, self._model, self._packing = context, model, packing
        program, self._linking = model.program, np.flatnonzero(model.is_linking)
        lower, upper = (program.unpack(side) for side in model.decided_bounds())
        variables = (Variables(b.symbol, lower[b.symbol], upper[b.symbol], b.integer) for b in program.variables)
        self.program = replace(program, variables=tuple(variables))
        self.first_branches, self.unproved = model.is_linking, np.inf
        cost = stack(symbol.expression for symbol in program.symbols).dot(model.cost)
        self._ties = Solver(extended(self.program, [Constraints("values", stack([cost, program.objective]))]), "highs")
        self._directions = Directions(model, self.program.bounds)
        self._answers: dict[bytes, _Answer] = {}

    def rule(self, node: Node, emit: Emit, deadline: Deadline) -> Ruling:
        model, w = self._model, node.point
        lower, upper = (side[self._linking] for side in node.bounds)
        is_fixed = bool((lower == upper).all())
        if not (node.is_integral or is_fixed):
            return Ruling()
        if not is_fixed and (children := self._directions.split(node)) is not None:
            return Ruling(prune=not children, children=children)
        links = np.round(w[self._linking]) + 0.0
        if (key := links.tobytes()) not in self._answers:
            self._answers[key] = self._answer(links, w, emit, deadline)
        answer = self._answers[key]
        if is_fixed or model.leader_cost @ w >= answer.value - _ACCURACY * (1 + abs(model.leader_cost @ w)):
            self.unproved = min(self.unproved, answer.value)
            return Ruling(prune=True)
        if answer.response is not None:
            if cut := self._interdiction_cut(answer.response, w):
                return Ruling(cuts=[cut])
            if (children := self._directions.learn(node, answer.response)) is not None:
                return Ruling(prune=not children, children=children)
        return Ruling(branch=int(self._linking[self._most_telling(node, answer.response, lower < upper)]))

    def _most_telling(self, node: Node, response: Array | None, is_free: Array) -> int:
        """The linking variable that can do most to make the response infeasible."""
        model, w = self._model, node.point
        if response is None:
            return int(np.argmax(is_free))
        slack = model.limits - model.rows @ np.where(model.is_follower, response, w)
        entries = model.rows[:, self._linking].tocoo()
        room = np.where(
            entries.data > 0,
            (node.bounds[1] - w)[self._linking[entries.col]],
            (node.bounds[0] - w)[self._linking[entries.col]],
        )
        shares = np.minimum(entries.data * room / np.maximum(slack[entries.row], _VIOLATED), 1.0)
        return int(np.argmax(np.where(is_free, np.bincount(entries.col, shares, len(is_free)), -1.0)))

    def _answer(self, links: Array, w: Array, emit: Emit, deadline: Deadline) -> _Answer:
        context, model, w = self._context, self._model, w.copy()
        w[self._linking] = links
        point = context.form.origin() | model.program.unpack(w)
        for solver in context.followers.solvers:
            response = solver.solve(point, deadline)
            if response.outcome == Outcome.INFEASIBLE and response.proved:
                return _Answer(None, np.inf)
            if response.point is None or not response.proved:
                raise Unsolved
            point |= response.point
        responded = model.program.pack(point)
        lower, upper = (side.copy() for side in self.program.bounds)
        lower[self._linking] = upper[self._linking] = links
        low, high = self._ties.program.row_bounds
        limits = np.append(high[:-2], [model.cost @ responded, context.best.value])
        tie = self._ties.solve(
            bounds=(lower, upper), row_bounds=(low, limits), tolerance=_ACCURACY, **deadline.settings
        )
        if tie.outcome == Outcome.INFEASIBLE:
            return _Answer(responded, np.inf)
        if tie.outcome != Outcome.SOLVED or tie.point is None:
            raise Unsolved
        emit(Candidate(model.program.unpack(tie.point), exact=True))
        return _Answer(responded, tie.value)

    def _interdiction_cut(self, response: Array, w: Array) -> Row | None:
        if self._packing is None:
            return None
        slopes, constant = self._packing.guarantee(self._packing.maximal(response[self._packing.items]), len(w))
        values = slopes + self._model.cost
        return (
            Row(np.flatnonzero(values), values[values != 0], -constant) if values @ w + constant > _VIOLATED else None
        )
