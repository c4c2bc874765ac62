"""A model that is linear in all its variables together, as matrices. Independent followers count as one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.expression import Array, Box, add, join, stack
from bilevel_dsl.ir.intervals import Boxes
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.reformulations.parts import high_point


@dataclass(frozen=True)
class LinearModel:
    """Over the variables w of `program`, the high-point relaxation, the followers minimise `cost @ w`.

    Their rows are `rows @ w <= limits`, with each equality as two. `is_follower` marks their variables.
    """

    program: Program
    leader_cost: Array
    leader_constant: float
    cost: Array
    rows: sp.csr_array
    limits: Array
    is_follower: Array
    box: Box

    @classmethod
    def of(cls, form: StandardForm, boxes: Boxes) -> "LinearModel | None":
        is_linear = all(not level.cones and level.tape.total_degrees().max() <= 1 for level in form.levels)
        if not is_linear or form.is_game or form.uses_multipliers:
            return None
        program = high_point(form)
        objectives = stack([form.leader.objective, add([level.objective for level in form.followers])])
        leader_cost, cost = Tape(objectives).slopes(program.symbols).toarray()
        rows = stack(part for f in form.followers for part in (f.inequalities, f.equalities, -f.equalities))
        is_follower = np.arange(program.size) >= form.leader.symbol.size
        low, high = (join(boxes[symbol][side] for symbol in program.symbols) for side in (0, 1))
        matrix = Tape(rows).slopes(program.symbols)
        constant = float(form.leader.objective.constant[0])
        return cls(program, leader_cost, constant, cost * is_follower, matrix, -rows.constant, is_follower, (low, high))

    def value(self, w: Array) -> float:
        """The leader's. A vector of x alone gives its own costs."""
        return float(self.leader_cost[: len(w)] @ w + self.leader_constant)

    @cached_property
    def is_linking(self) -> Array:
        """The leader's variables in the followers' rows."""
        return ~self.is_follower & (np.bincount(self.rows.indices, minlength=len(self.cost)) > 0)

    def decided_bounds(self) -> Box:
        """The bounds, with each follower's variable fixed whose cost pushes it where no row resists.

        This is the preprocessing of Fischetti, Ljubic, Monaci and Sinnl (2017). A cost of zero decides nothing, since
        the leader may want the tie.
        """
        lower, upper = self.program.bounds
        size, entries = len(self.cost), self.rows.tocoo()
        is_capped, is_floored = (
            np.bincount(entries.col[side], minlength=size) > 0 for side in (entries.data > 0, entries.data < 0)
        )
        falls = (self.cost > 0) & ~is_floored & np.isfinite(lower)
        rises = (self.cost < 0) & ~is_capped & np.isfinite(upper)
        return np.where(rises, upper, lower), np.where(falls, lower, upper)
