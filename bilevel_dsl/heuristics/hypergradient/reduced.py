"""The reduced problem: the leader's objective and constraints as functions of x alone, at the response y(x).

Their gradients follow by the chain rule, with dy/dx from `lower_level/sensitivity.py`. The leader's epigraph variables
are no unknowns here: each takes the value of its atom.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.ir.expression import Array, Point, join, stack
from bilevel_dsl.ir.intervals import ranges
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.central_path import CentralPath
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.lower_level.sensitivity import ResponseMap


@dataclass(frozen=True)
class Evaluation:
    """`values` has the objective, the rows <= 0, and the equalities."""

    point: Point
    values: Array


class ReducedProblem:
    """Rows that hold on all of the leader's box are left out."""

    def __init__(self, followers: Followers, workers: int = 1, held: Array | None = None) -> None:
        """The leader's integers keep the values that they have in `held`."""
        form, boxes = followers.workspace.form, followers.workspace.analysis.boxes
        self._form, self._leader, self._followers, self._workers = form, form.leader, followers, workers
        leader = form.leader
        low, high = (
            side if held is None else np.where(leader.variables.integer, held, side) for side in boxes[leader.symbol]
        )
        self.box = low[: leader.visible], high[: leader.visible]
        rows = [leader.inequalities[: leader.written]]
        for cones in leader.cones[: leader.written_cones]:
            rows += [cones.gauge_rows()]
        inequalities = stack(rows)
        # An epigraph variable's bounds come from the very rows in question, so they are not used.
        hidden = (0, leader.symbol.size - leader.visible)
        box = np.pad(self.box[0], hidden, constant_values=-np.inf), np.pad(self.box[1], hidden, constant_values=np.inf)
        inequalities = inequalities[ranges(inequalities, {**boxes, leader.symbol: box})[1] > 0]
        equalities = leader.equalities[: leader.equalities.size - leader.defining_equalities]
        self.inequality_count, self.equality_count = inequalities.size, equalities.size
        unknowns = tuple(map(Variables.of, [*(level.symbol for level in form.levels), *form.multipliers]))
        functions = stack([leader.objective, inequalities, equalities])
        self._count = functions.size
        atoms = stack(auxiliary.tight for auxiliary in leader.auxiliaries)
        blocks = Constraints("functions", functions), Constraints("atoms", atoms)
        self._program = Program("the leader", leader.objective * 0.0, unknowns, blocks, (), (), form.parameters)
        self._origin = form.origin()

    @cached_property
    def responses(self) -> ResponseMap | CentralPath:
        """The exact ones, unless the caller sets others."""
        return ResponseMap(self._followers, self._workers)

    def evaluate(self, x: Array, deadline: Deadline) -> Evaluation | None:
        """None where a follower has no response, or a function is not defined."""
        symbol = self._leader.symbol
        point = self._origin | {symbol: np.pad(x, (0, symbol.size - len(x)))}
        answered = self.responses.respond(point, deadline)
        if answered is None:
            return None
        answered[symbol] = self._leader.tighten(answered)
        values = self._program.tape(answered)[1 : 1 + self._count]
        return Evaluation(answered, values) if np.isfinite(values).all() else None

    def gradients(self, point: Point, deadline: Deadline) -> Array:
        """At the point that was evaluated last."""
        program, leader = self._program, self._leader
        partials = self._partials(point)[: self._count]
        decisions = program.positions(leader.symbol)[: leader.visible]
        gradients = partials[:, decisions].toarray()
        work.charge(work.DENSE_GRADIENTS, gradients.size)
        symbols = [*(level.symbol for level in self._form.followers), *self._form.multipliers]
        on_responses = {symbol: partials[:, program.positions(symbol)] for symbol in symbols}
        gradients += self.responses.jacobian(point, on_responses, leader.visible, deadline)
        return np.nan_to_num(gradients, posinf=0.0, neginf=0.0)

    def _partials(self, point: Point) -> sp.csr_array:
        """The functions' derivatives, with those by epigraph variables passed on to the atoms' arguments."""
        program, leader = self._program, self._leader
        jacobian = sp.csr_array(program.jacobian_at(program.pack(point), program.parameter_vector(point)))
        jacobian.data = np.nan_to_num(jacobian.data, posinf=0.0, neginf=0.0)
        if not leader.auxiliaries:
            return jacobian
        slopes, start, rows = [], self._count, program.tape(point)[1:]
        for auxiliary in leader.auxiliaries:
            slopes.append(auxiliary.jacobian(rows[start : start + auxiliary.tight.size]) * (not auxiliary.is_inner))
            start += auxiliary.tight.size
        atoms = sp.block_diag(slopes, format="csr") @ jacobian[self._count :]
        auxiliaries = join(auxiliary.entries for auxiliary in leader.auxiliaries)
        total = passed = jacobian[: self._count]
        while (passed := passed[:, auxiliaries] @ atoms).nnz:  # Each pass goes one atom deeper.
            total = total + passed
        return total
