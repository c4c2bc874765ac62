"""Other ways to type a level. Each changes a `Typed` in place, and keeps its optimal values."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from intruders import holds


@dataclass
class Typed:
    """A level that minimises. `given` has the other levels' variables that it may copy."""

    variables: list
    cost: cp.Expression
    rows: list
    given: list = field(default_factory=list)

    def new(self, shape=(), **attributes):
        self.variables.append(cp.Variable(shape, **attributes))
        return self.variables[-1]

    def replace(self, old, new):
        def rebuilt(node):
            return new if node is old else node.copy(list(map(rebuilt, node.args))) if node.args else node

        self.cost, self.rows = rebuilt(self.cost), list(map(rebuilt, self.rows))


def named_cost(level, random):
    total, factor = level.new(), random.choice([1.0, -2.0, 0.3])
    level.rows.append(factor * total == factor * level.cost)
    level.cost = total


def bounded_cost(level, random):
    total = level.new()
    level.rows.append(total >= level.cost)
    level.cost = 2 * total - total


def opposite_inequalities(level, random):
    split = [row for row in level.rows if isinstance(row, Equality)]
    level.rows = [row for row in level.rows if not isinstance(row, Equality)]
    level.rows += [side for row in split for side in (row.expr <= 0, -3 * row.expr <= 0)]


def slacks(level, random):
    def equation(row):
        return row.expr + random.choice([1.0, 0.7]) * level.new(row.shape, nonneg=True) == 0

    level.rows = [equation(row) if isinstance(row, Inequality) else row for row in level.rows]


def repeats(level, random):
    level.rows += [0.1 * row.expr <= random.integers(2) for row in level.rows if isinstance(row, Inequality)]


def idle_limits(level, random):
    level.rows += [side for own in level.variables for side in (own <= 1e4, cp.sum(own) >= -1e4)]


def copies(level, random):
    for own in level.given:
        copy = level.new(own.shape)
        level.replace(own, copy)
        level.rows.append(copy == own)


def intermediates(level, random):
    own = level.variables[0]
    shifted = level.new(own.shape)
    level.replace(own, (shifted - 1) / 2)
    level.rows.append(shifted == 2 * own + 1)


def parts(level, random):
    own = level.variables[0]
    above, below = (level.new(own.shape, nonneg=True) for _ in range(2))
    level.rows.append(own == above - below)


def constants(level, random):
    one = level.new(2, bounds=[np.ones(2), np.array([1.0, 5.0])])
    level.rows.append(one[1] == 1)
    level.cost = level.cost * one[0] + one[1] - 1


SPELLINGS = {
    own.__name__: own
    for own in (
        *(named_cost, bounded_cost, opposite_inequalities, slacks, repeats),
        *(idle_limits, copies, intermediates, parts, constants),
    )
}


def assert_multipliers(follower):
    """The Lagrangian is stationary but for what the bounds take up, with the right signs and complementarity."""
    lagrangian = follower.objective.expr
    for row in follower.constraints:
        lagrangian = lagrangian + cp.sum(cp.multiply(row.dual_value, row.expr))
        if isinstance(row, cp.constraints.Inequality):
            assert np.min(row.dual_value) >= 0 and np.abs(row.dual_value * row.expr.value).max() <= 1e-5
    for variable in follower.variables:
        at = np.array(variable.value)
        for step in 1e-3 * np.vstack([np.eye(at.size), -np.eye(at.size)]):
            here = lagrangian.value
            variable.save_value(at + step.reshape(at.shape))
            assert not holds(variable.domain) or lagrangian.value >= here - 1e-8
            variable.save_value(at)
