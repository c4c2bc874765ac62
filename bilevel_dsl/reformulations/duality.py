"""Single-level programs without complementarity, for followers with affine constraints and a quadratic cost.

Such a follower's Wolfe dual, where its Lagrangian is stationary, has the value

    D = f(x, 0) - y'Qy / 2 + u'g(x, 0) + v'h(x, 0),

which is at most f(x, y) for every feasible y, and equal to the optimum for the best multipliers. A leader who opposes
the follower picks those multipliers anyway, so one maximisation remains. Any other needs f(x, y) <= D as a row.
"""

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, StandardForm, lagrangian
from bilevel_dsl.ir.expression import Array, Expression, add
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.reformulations.mpec import stationarity
from bilevel_dsl.reformulations.parts import Block, assemble, feasibility

MultiplierBounds = tuple[Array, Array] | None


def dual_value(level: Level) -> Expression:
    y, zero = level.symbol, np.zeros(level.symbol.size)
    value = Tape(lagrangian(level)).substitute({y: zero})
    if level.degrees[0] <= 1:
        return value
    given = {symbol: np.zeros(symbol.size) for symbol in level.tape.symbols if symbol is not y}
    hessian = Program("the cost", level.objective, (Variables.of(y),), parameters=given).matrices().hessian.tocsr()
    curved = np.flatnonzero(np.diff(hessian.indptr))
    return value - y.expression[curved].dot(y.expression.transform(hessian[curved] / 2))


def dual_feasibility(level: Level, bounds: MultiplierBounds) -> list[Block]:
    most_u, most_v = bounds or (np.inf, np.inf)
    return [Variables.of(level.u, 0.0, most_u), Variables.of(level.v, -most_v, most_v), stationarity(level)]


def dualised(form: StandardForm, weights: Array, bounds: list[MultiplierBounds]) -> Program:
    """For a leader whose objective is its own costs, less `weights` times the followers'.

    It relaxes the model: an x at which a follower is infeasible is not excluded.
    """
    leader, followers = form.leader, form.followers
    joint = add([leader.objective, *(level.objective * a for level, a in zip(followers, weights, strict=True))])
    own = Tape(joint).substitute({level.symbol: np.zeros(level.symbol.size) for level in followers})
    blocks: list[Block] = [leader.variables, *leader.constraints, *leader.cones]
    for level, most in zip(followers, bounds, strict=True):
        blocks += [*dual_feasibility(level, most), *[Variables.of(level.symbol)] * bool(level.degrees[0] > 1)]
    values = (dual_value(level) * -a for level, a in zip(followers, weights, strict=True))
    program = assemble("the dual", add([own, *values]), blocks, {})
    absent = {level.symbol: np.zeros(level.symbol.size) for level in followers if level.degrees[0] <= 1}
    return program.substitute(absent)


def strong_duality(form: StandardForm, bounds: list[MultiplierBounds]) -> Program:
    blocks = feasibility(form)
    for level, most in zip(form.followers, bounds, strict=True):
        gap = Constraints(f"{level.name}'s duality gap", level.objective - dual_value(level))
        blocks += [*dual_feasibility(level, most), gap]
    return assemble("strong duality", form.leader.objective, blocks, {})
