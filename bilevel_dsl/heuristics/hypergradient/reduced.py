"""The reduced problem: the leader's objective and constraints as functions of x alone, at the response y(x).

Their gradients follow by the chain rule, with dy/dx from `lower_level/sensitivity.py`. The leader's epigraph variables
are no unknowns here: each takes the value of its atom.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.expression import Array, Expression, Point, join, stack
from bilevel_dsl.ir.intervals import ranges
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.lower_level.central_path import CentralPath
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.lower_level.sensitivity import ResponseMap
from bilevel_dsl.structure.record import FEW_VARIABLES

# The Jacobian of the residuals is dense, so it may have no more entries than this.
_DENSE_JACOBIAN = 1e6


@dataclass(frozen=True)
class Evaluation:
    """`values` has the objective, the rows <= 0, the equalities, and then any residuals."""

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
        is_fitted = leader.visible > FEW_VARIABLES and not inequalities.size + equalities.size
        residuals = _residuals(form) if is_fitted else stack([])
        self.residual_count = residuals.size if residuals.size * leader.visible <= _DENSE_JACOBIAN else 0
        """If the objective is a sum of squares and a constant, the number of those. It is zero under constraints."""
        functions = stack([leader.objective, inequalities, equalities, residuals[: self.residual_count]])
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

    def gradients(self, point: Point, deadline: Deadline, of_residuals: bool = False) -> Array:
        """At the point that was evaluated last: of the residuals, or of the other functions."""
        program, leader = self._program, self._leader
        split = self._count - self.residual_count
        partials = self._partials(point)[slice(split, self._count) if of_residuals else slice(split)]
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


def _residuals(form: StandardForm) -> Expression:
    """Those whose squares add up to the leader's objective but for a constant, if there are such."""
    tape, parts = Tape(form.fixed.leader.objective), []
    weights = tape.outputs.toarray()[0]
    if any(layer.exponent != 2 and weights[layer.columns].any() for layer in tape.layers):
        return stack([])
    columns = tape.rebuild({})
    for layer in tape.layers:
        factors = weights[layer.columns]
        if (layer.operation, layer.exponent) == ("power", 2) and (factors >= 0).all():
            parts.append(
                columns[: layer.start].transform(layer.arguments[0][factors > 0]) * np.sqrt(factors[factors > 0])
            )
            factors[:] = 0.0
    return stack([] if weights[1:].any() else parts)
