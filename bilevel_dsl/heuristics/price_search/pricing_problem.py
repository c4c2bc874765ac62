"""The prices that suit the leader best, given the followers' choices from a fixed choice set.

Option j costs its follower c_j(x) and the leader l_j(x), both affine, and follower k has chosen j(k). With d the
leader's direct costs, the LP over the leader's rows is

    minimise    d'x + sum_k l_j(k)(x) + (c_j(k)(x) - least_k) / w_k
    subject to  least_k <= c_j(x)  for each follower k and each of its options j.

The last term is a penalty on the follower's regret. In the limit of small weights w, the regret must be zero.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from bilevel_dsl.heuristics.annealing import is_better
from bilevel_dsl.heuristics.price_search.choice_set import ChoiceSet
from bilevel_dsl.heuristics.price_search.line_search import Line
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Array, Symbol, lift
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.tolerances import LP_ACCURACY
from bilevel_dsl.methods.contract import Context

# The lines that are kept list no more options than this in all. The others are made again when they are needed.
_KEPT_OPTIONS = 10_000_000


@dataclass(frozen=True)
class Prices:
    value: float
    x: Array
    chosen: Array


class PricingProblem:
    """A choice set with its LP, and with a line for each price."""

    def __init__(self, context: Context, choices: ChoiceSet) -> None:
        self.choices, self._deadline = choices, context.deadline
        leader, options = context.form.leader, choices.options
        x, least = leader.symbol, Symbol.vector("least costs", len(choices.starts))
        rivals = least.expression[choices.group] - x.expression.transform(options.slopes) - options.costs
        variables = Variables.of(x, *context.workspace.analysis.boxes[x]), Variables.of(least)
        rows = Constraints("rivals", rivals), *leader.constraints
        self._solver = Solver(Program("prices", lift(0.0), variables, rows), "highs")
        self._columns = columns = options.slopes.T.tocsr(), options.leader_slopes.T.tocsr()

        @lru_cache(1 + _KEPT_OPTIONS // len(choices.group))
        def line(price: int) -> Line:
            return Line(choices.group, *(matrix[[price]].toarray()[0] for matrix in columns))

        self.line = line

    def felt(self, options: Array) -> Array:
        """Marks the prices that move the cost of the marked options, to either level."""
        slopes, leader_slopes = self._columns
        return np.asarray((abs(slopes) + abs(leader_slopes)) @ options > 0)

    def valued(self, x: Array) -> Prices:
        """With the followers' optimistic choices."""
        chosen = self.choices.chosen(x, self.choices.tie_weights)
        return Prices(self.choices.value(x, chosen), x, chosen)

    def settled(self, start: Prices) -> Prices:
        """The LP without regret and the followers' choices take turns, until they gain no more.

        The first turn keeps the choices of `start` if any prices can. The value is inf if no LP was solved.
        """
        best, chosen = replace(start, value=math.inf), start.chosen
        low, high = self._solver.program.row_bounds
        while True:
            floors = low.copy()
            floors[self.choices.starts + chosen] = 0.0
            answer = self._solve(chosen, np.zeros(len(chosen)), row_bounds=(floors, high))
            if answer.outcome == Outcome.UNBOUNDED:
                return replace(best, value=-math.inf)
            if answer.outcome == Outcome.SOLVED and answer.point is not None:
                trial = self.valued(answer.point[: len(start.x)])
                if not is_better(trial.value, best.value):
                    return best
                best = trial
            else:
                trial = self.valued(best.x)
            if np.array_equal(trial.chosen, chosen):
                return best
            chosen = trial.chosen

    def penalised(self, x: Array, weights: Array) -> Array:
        """The followers choose at x with these weights, and the prices are set with a penalty on their regret."""
        answer = self._solve(self.choices.chosen(x, weights), 1 / weights)
        return answer.point[: len(x)] if answer.outcome == Outcome.SOLVED and answer.point is not None else x

    def _solve(self, chosen: Array, penalties: Array, **settings: Any) -> Solution:
        (slopes, leader_slopes), taken = self._columns, self.choices.marks(chosen)
        cost = self.choices.direct_costs + leader_slopes @ taken + slopes @ (taken * penalties[self.choices.group])
        settings |= self._deadline.settings
        return self._solver.solve(cost=np.append(cost, -penalties), tolerance=LP_ACCURACY, **settings)
