"""The leader and the followers."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from bilevel_dsl.compiler.walk import describe
from bilevel_dsl.errors import ModelError


class _Level:
    """The variables that a level chooses, its objective and its constraints.

    A variable's bounds, sign and integrality are constraints of the level that owns it.
    """

    def __init__(
        self,
        variables: Iterable[cp.Variable],
        objective: cp.Minimize | cp.Maximize,
        constraints: Iterable[cp.Constraint] = (),
    ) -> None:
        role = type(self).__name__.lower()
        self._variables = _listed(variables, f"The {role}'s variables")
        for variable in self._variables:
            if not isinstance(variable, cp.Variable):
                raise ModelError(f"{describe(variable)} among the {role}'s variables is not a whole cp.Variable.")
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ModelError(
                f"The {role}'s objective must be cp.Minimize(...) or cp.Maximize(...), not {describe(objective)}."
            )
        self._objective = objective
        self._stand_ins: dict[int, list[cp.Variable]] = {}
        self._constraints = tuple(
            _constraint(constraint, f"The {role}'s constraint {position}")
            for position, constraint in enumerate(_listed(constraints, f"The {role}'s constraints"))
        )

    @property
    def variables(self) -> tuple[cp.Variable, ...]:
        return self._variables

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        return self._objective

    @property
    def constraints(self) -> tuple[cp.Constraint, ...]:
        return self._constraints

    def __repr__(self) -> str:
        names = ", ".join(variable.name() for variable in self._variables[:8]) + ", ..." * (len(self._variables) > 8)
        return f"{type(self).__name__}([{names}], {describe(self._objective)}, {len(self._constraints)} constraints)"


class Leader(_Level):
    """Chooses first, knowing how the followers will respond. It may own no variable, and may constrain theirs."""


class Follower(_Level):
    """Optimises its own variables, taking the leader's and the other followers' as given."""

    def __init__(
        self,
        variables: Iterable[cp.Variable],
        objective: cp.Minimize | cp.Maximize,
        constraints: Iterable[cp.Constraint] = (),
    ) -> None:
        super().__init__(variables, objective, constraints)
        if not self._variables:
            raise ModelError("A follower must own a variable. List the ones that it chooses.")

    def dual(self, constraint: cp.Constraint) -> Any:
        """The constraint's multiplier, for the leader's objective and constraints, as cvxpy's `dual_value` has it.

        For a cone that is a list, with an expression for each of the cone's arguments.
        """
        position = next((i for i, own in enumerate(self._constraints) if own is constraint), None)
        if position is None:
            raise ModelError(
                f"{describe(constraint)} is not one of this follower's constraints. "
                "Pass the very object that is in its list."
            )
        if position not in self._stand_ins:
            signed = isinstance(constraint, cp.constraints.Inequality | cp.NonNeg | cp.NonPos)
            parts = constraint.dual_variables
            self._stand_ins[position] = [
                cp.Variable(part.shape, name=f"dual{position}" + f"_{i}" * (len(parts) > 1), nonneg=signed)
                for i, part in enumerate(parts)
            ]
        parts = self._stand_ins[position]
        return parts[0] if len(parts) == 1 else list(parts)


def _listed(items: Any, what: str) -> tuple[Any, ...]:
    if isinstance(items, cp.Expression | cp.Constraint):
        return (items,)
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise ModelError(f"{what} must be a list, not {describe(items)}.")
    return tuple(items)


def _constraint(constraint: Any, what: str) -> cp.Constraint:
    if isinstance(constraint, bool | np.bool_):  # A comparison of numbers, which cvxpy takes too.
        return cp.Constant(0.0 if constraint else 1.0) <= 0
    if not isinstance(constraint, cp.Constraint):
        raise ModelError(f"{what} is {describe(constraint)}, not a cvxpy constraint. Give a flat list of constraints.")
    return constraint
