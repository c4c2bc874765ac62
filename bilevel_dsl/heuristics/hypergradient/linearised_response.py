"""The subproblem of the generalised Gauss-Newton method: the leader's own problem against the linearised response.

    minimise    F(x, y),  where y = y_k + J (x - x_k), and y_k and J are the response and its Jacobian at x_k
    subject to  the leader's constraints at that y, and a trust region for the variables that the followers see

Only the response is approximated, so the leader's curvature, rows, cones and kinks are all kept. Where the response is
piecewise affine, the subproblem is exact on the piece of x_k, and yet one step may cross many pieces. The followers
must be convex. Nothing is concluded from it: the true objective decides whether a step is taken.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.heuristics.hypergradient.augmented_lagrangian import LONGEST_STEP
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.best_solver import BestSolver
from bilevel_dsl.ir.expression import Array, Box, Operand, Point, Symbol, by_symbol, join
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.lower_level.sensitivity import ResponseMap
from bilevel_dsl.reformulations.parts import continuous
from bilevel_dsl.structure.record import Structure

# The leader's rows must hold well within what descent counts as feasible.
_ACCURACY = 1e-10
# Where the linearised rows cannot be met, a step may leave these shares of their violation, in the order of trial.
_SHARES_LEFT = (0.0, 0.5, 1.0)


@dataclass(frozen=True)
class Prediction:
    """The subproblem's decisions, its value and its largest violation there, and the sum of its multipliers' sizes."""

    x: Array
    value: float
    violation: float
    price: float


def is_worth_linearising(structure: Structure) -> bool:
    """Whether the leader has what a quasi-Newton method is slow to learn: rows, kinks, or squares and products.

    J is dense, so each of the leader's terms adds a dense block to the Hessian. Where that is too much for one step,
    the gradient alone must do. So it does for a concave objective, whose steps only run to a corner of the region.
    """
    form, tape = structure.form, structure.form.leader.tape
    if form.semidefinite or form.leader.used.sum() * float(structure.links.sum()) ** 2 > LONGEST_STEP:
        return False
    has_rows = tape.outputs.shape[0] > 1
    terms = [(layer, weights) for layer in tape.layers if (weights := tape.outputs[:1, layer.columns]).nnz]
    is_quadratic = all(layer.operation == "multiply" or layer.exponent == 2 for layer, _ in terms)
    is_concave = all(layer.exponent == 2 and weights.max() <= 0 for layer, weights in terms)
    return has_rows or (is_quadratic and not is_concave)


class LinearisedResponse:
    def __init__(self, followers: Followers, workers: int, box: Box, deadline: Deadline) -> None:
        """`box` is that of the leader's decisions."""
        workspace, form = followers.workspace, followers.workspace.form
        self._form, self._nlp, self._box, self._deadline = form, workspace.nlp, box, deadline
        self._responses, self._point = ResponseMap(followers, workers), form.origin()
        leader, symbols = form.leader, [*(level.symbol for level in form.followers), *form.multipliers]
        is_seen = join(leader.tape.entries(symbol, leader.used) for symbol in symbols).astype(bool)
        seen, places = sp.eye_array(len(is_seen), format="csr")[is_seen], by_symbol(symbols, np.arange(len(is_seen)))
        self._seen = {symbol: seen[:, place] for symbol, place in places.items()}
        self._program = continuous(leader.program(form.origin() | form.parameters))
        self._solver: BestSolver | None = None
        self.links = workspace.structure.links[: leader.visible]
        """Marks the decisions that the followers see."""

    def step(self, point: Point, region: Box) -> Prediction | None:
        """From a point with exact responses. Only the links are held to the region."""
        if self._solver is None or point is not self._point:
            self._point, self._solver = point, self._subproblem(point)
        program, count = self._solver.program, len(self.links)
        lower, upper = (side.copy() for side in program.bounds)
        lower[:count], upper[:count] = np.where(self.links, region, self._box)
        rows, (low, high) = program.tape(point)[1:], program.row_bounds
        excess = rows - np.clip(rows, low, high)
        settings = {"bounds": (lower, upper), "tolerance": _ACCURACY, **self._deadline.settings}
        for share in _SHARES_LEFT:
            left = share * excess
            answer = self._solver.solve(point, row_bounds=(low + left, high + left), **settings)
            if answer.outcome == Outcome.SOLVED and answer.point is not None and answer.multipliers is not None:
                violation, price = np.abs(left).max(initial=0.0), np.abs(answer.multipliers).sum()
                return Prediction(np.clip(answer.point[:count], *self._box), answer.value, violation, price)
            if answer.outcome != Outcome.INFEASIBLE:
                break
        return None

    def _subproblem(self, point: Point) -> BestSolver:
        x, count = self._form.leader.symbol, len(self.links)
        jacobian = sp.csr_array(self._responses.jacobian(point, self._seen, count, self._deadline))
        move = (x.expression - point[x])[:count]
        responses: dict[Symbol, Operand] = {
            symbol: move.transform(seen.T @ jacobian) + point[symbol] if seen.nnz else point[symbol]
            for symbol, seen in self._seen.items()
        }
        return BestSolver(self._program.substitute({**responses, **self._form.parameters}), self._nlp)
