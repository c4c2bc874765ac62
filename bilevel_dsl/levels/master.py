"""The master problem of column-and-constraint generation, over the scenarios z_1, ..., z_k found so far.

    minimise    c(x) + eta   over x in X, eta, y_1, ..., y_k
    subject to  eta >= q(x, z_i, y_i)  and  y_i in Y(x, z_i),   for each i with z_i in Z(x)

It leaves scenarios out, so its value is a lower bound. The symbols are those of `nesting.py`, and eta is `_worst`.
Where Z depends on x, a scenario may be a function z_i(x), and its rows are one side of a disjunction whose other side
is that z_i(x) violates a row of Z(x). Any function gives a valid bound.
"""

import math
from dataclasses import replace

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.exact.value_function.cuts import Cut, violated
from bilevel_dsl.exact.value_function.decision_rules import DecisionRules
from bilevel_dsl.ir.conditioning import conditioned
from bilevel_dsl.ir.expression import Array, Expression, Operand, Symbol, lift, stack
from bilevel_dsl.ir.intervals import is_defined, ranges
from bilevel_dsl.ir.operations import needs_nonnegative
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.tape import Layer, Tape, substitute
from bilevel_dsl.ir.tolerances import LP_ACCURACY
from bilevel_dsl.levels.nesting import Nesting
from bilevel_dsl.levels.subproblem import Scenario
from bilevel_dsl.reformulations.parts import Block, assemble
from bilevel_dsl.reformulations.products import linearised
from bilevel_dsl.workspace import Workspace

# A scenario is outside Z(x) once it violates a row by this, which is well beyond what the solver takes for zero.
_LEAST_VIOLATION = 1e-5


class Master:
    def __init__(self, workspace: Workspace, nesting: Nesting) -> None:
        self._nesting, self._boxes = nesting, dict(workspace.analysis.boxes)
        first, second, third = nesting.first, nesting.second, nesting.third
        self._x, self._worst = first.symbol, Symbol.vector("worst", 1)
        self._rules = DecisionRules(StandardForm(first, (second,), {}), second, self._boxes, workspace.nlp)
        self._is_linear = third.tape.total_degrees().max() <= 1 and Tape(nesting.cost).total_degrees()[0] <= 1
        self._sees_x = third.uses(self._x) or bool(Tape(nesting.cost).degrees([self._x])[0])
        # Some scenario and some recourse must exist, and the worst case costs no less than they do.
        self._blocks: list[Block] = [
            Variables.of(self._worst, ranges(nesting.cost, self._boxes)[0]),
            Constraints("worst", nesting.cost - self._worst.expression),
        ]
        for level in (first, second, third):
            self._blocks += [level.variables, *level.constraints, *level.cones]

    def program(self) -> Program:
        program = assemble("the master problem", self._nesting.first_cost + self._worst.expression, self._blocks, {})
        return conditioned(linearised(program, self._boxes), self._boxes)

    def add(self, scenario: Scenario) -> None:
        second, third = self._nesting.second, self._nesting.third
        rule = (self._rules.following(scenario.point) if self._is_linear else None) or lift(
            scenario.point[second.symbol]
        )
        allowed = self._membership(rule)
        if allowed is None:
            return
        violations = violated(allowed, {self._x: self._nesting.first.variables.integer}, _LEAST_VIOLATION)
        is_exact = scenario.verification is None or scenario.verification.proved
        if rule.is_constant and is_exact and not self._sees_x:
            rows = scenario.cost - self._worst.expression if scenario.cost < math.inf else lift(1.0)
        else:
            rows = self._copy(third, {second.symbol: rule}, is_conditional=violations.size > 0)
        excess = Symbol.vector("excess", 1)
        self._blocks += [Variables.of(excess, 0.0), Constraints("scenario", rows - excess.expression)]
        self._boxes[excess] = np.zeros(1), np.maximum(ranges(rows, self._boxes)[1].max(keepdims=True), 0.0)
        self._blocks += Cut(stack([excess.expression, violations])).blocks(self._boxes)

    def _membership(self, rule: Expression) -> Expression | None:
        """Rows <= 0 that hold where the scenario is in Z(x), of those that can fail. None if they cannot be stated."""
        second = self._nesting.second
        parts = [second.g, second.equalities, -second.equalities]
        for block in second.cones:
            (entries,) = substitute([block.expression], {second.symbol: rule})
            if np.abs(ranges(entries - entries.constant, self._boxes)).max() > LP_ACCURACY:
                if block.kind == "psd":
                    return None
                parts.append(block.gauge_rows())
        (allowed,) = substitute([stack(parts)], {second.symbol: rule})
        return allowed[ranges(allowed, self._boxes)[1] > LP_ACCURACY] if is_defined(allowed, self._boxes) else None

    def exclude(self, x: Array) -> None:
        """Adds a no-good cut, for a first level of integers."""
        moves = (self._x.expression - x)[self._nesting.first.variables.integer]
        self._blocks += Cut(1.0 - stack([moves, -moves])).blocks(self._boxes)

    def _copy(self, third: Level, scenario: dict[Symbol, Operand], is_conditional: bool) -> Expression:
        """Adds the recourse variables of a scenario, and returns its rows. Its cones and domains are relaxed too."""
        y = Symbol(third.symbol.name, third.symbol.segments)
        copy = replace(third, objective=self._nesting.cost).substitute({**scenario, third.symbol: y.expression})
        self._boxes[y] = third.variables.lower, third.variables.upper
        self._blocks.append(replace(third.variables, symbol=y))
        rows = stack([copy.objective - self._worst.expression, copy.inequalities, copy.equalities, -copy.equalities])
        if not is_conditional or (not copy.cones and is_defined(rows, self._boxes)):
            self._blocks += copy.cones
            return rows
        shift = Symbol.vector("shift", 1)

        def shifted(layer: Layer, arguments: list[Expression]) -> Expression:
            is_restricted = needs_nonnegative(layer.operation, layer.exponent)
            return layer.apply([arguments[0] + shift.expression] if is_restricted else arguments)

        self._blocks += [Variables.of(shift, 0.0), *(block.widened(shift.expression) for block in copy.cones)]
        return stack([Tape(rows).substitute({}, shifted), shift.expression])
