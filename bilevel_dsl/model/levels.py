"""`Leader` and `Follower`: each holds the variables that it chooses, an objective and constraints, as cvxpy objects.

`Follower.dual` gives a multiplier as a stand-in variable, which the compiler replaces by the follower's true one.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops.lin_utils import get_id

from bilevel_dsl.compiler import attributes
from bilevel_dsl.compiler.one_level import DualKey
from bilevel_dsl.compiler.trees import describe, post_order
from bilevel_dsl.errors import ModelError

Objective: TypeAlias = cp.Minimize | cp.Maximize | cp.Problem
# Collections nested deeper than this are taken to hold themselves.
_DEEPEST = 50


class _Level:
    """The variables that a level chooses, its objective and its constraints.

    Variables and constraints may come in lists, dicts and other collections, nested at will. A `cp.Problem` in place of
    the objective gives its constraints too. A variable's bounds, sign and integrality are constraints of its owner.
    """

    def __init__(self, variables: Any, objective: Objective, constraints: Any = ()) -> None:
        role = self._role = type(self).__name__.lower()
        self._variables = _listed(variables, f"The {role}'s variables")
        for variable in self._variables:
            if not isinstance(variable, cp.Variable):
                raise ModelError(f"{describe(variable)} among the {role}'s variables is not a whole cp.Variable.")
        self._constraints: tuple[cp.Constraint, ...] = ()
        if isinstance(objective, cp.Problem):
            objective, self._constraints = objective.objective, tuple(objective.constraints)
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ModelError(
                f"The {role}'s objective must be cp.Minimize(...) or cp.Maximize(...), not {describe(objective)}."
            )
        self._objective = objective
        self._stand_ins: dict[DualKey, list[cp.Variable]] = {}
        self._constraints = self._joined(constraints)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """cvxpy numbers its objects from one in each process. Those made from now on must not repeat these ids."""
        vars(self).update(state)
        stand_ins = [variable for variables in self._stand_ins.values() for variable in variables]
        nodes = post_order([self._objective, *self._constraints, *self._variables, *stand_ins], {})
        highest = max((node.id for node in nodes if isinstance(node, cp.Variable | cp.Parameter)), default=0)
        while get_id() < highest:
            pass

    def _joined(self, constraints: Any) -> tuple[cp.Constraint, ...]:
        added = enumerate(_listed(constraints, f"The {self._role}'s constraints"), len(self._constraints))
        return self._constraints + tuple(_constraint(row, f"The {self._role}'s constraint {i}") for i, row in added)

    def subject_to(self, *constraints: Any) -> Self:
        """A new level with these constraints too. Multipliers that `dual` has given stay valid for it."""
        level = copy.copy(self)
        level._constraints, level._stand_ins = self._joined(constraints), dict(self._stand_ins)
        return level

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

    _given: tuple[cp.Variable, ...] = ()
    """In a game, the rivals' variables, which it takes at their values."""


class Follower(_Level):
    """Optimises its own variables, taking the leader's and the other followers' as given."""

    def __init__(self, variables: Any, objective: Objective, constraints: Any = ()) -> None:
        super().__init__(variables, objective, constraints)
        if not self._variables:
            raise ModelError("A follower must own a variable. List the ones that it chooses.")

    def dual(self, constraint: Any, *, bound: str | None = None) -> Any:
        """The constraint's multiplier, for the leader's objective and constraints, as cvxpy's `dual_value` has it.

        For a cone that is a list, with an expression for each of the cone's arguments. For one of the follower's
        variables and `bound="lower"` or `"upper"`, it is the non-negative multiplier of that bound or sign.
        A list, tuple or dict of these, nested at will, gives their multipliers in the same shape of container.
        """
        is_many = _is_collection(constraint)
        rows = [(id(row), i) for i, row in enumerate(self._constraints) if row is constraint or is_many]
        positions = dict(reversed(rows))  # A constraint that is listed twice has its first position.

        def multiplier(item: Any, place: str) -> Any:
            if isinstance(item, cp.Variable) or bound is not None:
                return self._dual_of_bound(item, bound)
            if id(item) not in positions:
                raise ModelError(
                    f"{describe(item)}{place and f', at {place},'} is not one of this follower's constraints. "
                    "Pass the very object that is in its list."
                )
            return self._dual_of_row(positions[id(item)])

        return _mapped(multiplier, constraint, ())

    def _dual_of_row(self, position: int) -> Any:
        constraint = self._constraints[position]
        if position not in self._stand_ins:
            signed = isinstance(constraint, cp.constraints.Inequality | cp.NonNeg | cp.NonPos)
            parts = constraint.dual_variables
            self._stand_ins[position] = [
                cp.Variable(part.shape, name=f"dual{position}" + f"_{i}" * (len(parts) > 1), nonneg=signed)
                for i, part in enumerate(parts)
            ]
        parts = self._stand_ins[position]
        return parts[0] if len(parts) == 1 else list(parts)

    def _dual_of_bound(self, variable: Any, bound: str | None) -> Any:
        position = next((i for i, listed in enumerate(self._variables) if listed is variable), None)
        if position is None or bound is None or bound not in ("lower", "upper"):
            raise ModelError(
                f"For the multiplier of a bound, pass one of this follower's variables and bound='lower' or 'upper', "
                f"not {describe(variable)} and bound={bound!r}."
            )
        block, sign = attributes.block("", [variable]), 1 if bound == "lower" else -1
        is_moving = any(side == sign for _, side in attributes.moving_bounds(variable))
        held = np.flatnonzero(np.isfinite(block.lower if sign > 0 else block.upper) | is_moving)
        if not len(held):
            raise ModelError(f"The variable {variable.name()} has no {bound} bound. Give it one with bounds=[...].")
        shape = variable.shape if len(held) == variable.size else held.shape
        fresh = cp.Variable(shape, name=f"dual_{bound}_{variable.name()}", nonneg=True)
        (multiplier,) = self._stand_ins.setdefault((position, bound), [fresh])
        if len(held) == variable.size:
            return multiplier
        # An entry without a bound has the multiplier zero.
        return cp.reshape(sp.eye_array(variable.size, format="csc")[:, held] @ multiplier, variable.shape, order="F")


def _listed(items: Any, what: str) -> tuple[Any, ...]:
    if not isinstance(items, cp.Expression | cp.Constraint | bool | np.bool_) and not _is_collection(items):
        raise ModelError(f"{what} must be a list, not {describe(items)}.")
    return tuple(_flattened(items, what, 0))


def _is_collection(items: Any) -> bool:
    return isinstance(items, Iterable) and not isinstance(items, str | bytes | cp.Expression | cp.Constraint)


def _flattened(items: Any, what: str, depth: int) -> Iterator[Any]:
    if depth > _DEEPEST:
        raise ModelError(f"{what} are nested more than {_DEEPEST} deep. Look for a list that holds itself.")
    if not _is_collection(items):
        yield items
        return
    if hasattr(items, "__array__"):  # A DataFrame would give its column names.
        items = np.asarray(items).flat
    for item in items.values() if isinstance(items, Mapping) else items:
        yield from _flattened(item, what, depth + 1)


def _mapped(function: Callable[[Any, str], Any], items: Any, keys: tuple[Any, ...]) -> Any:
    """The same shape of container, with the function of each item and its place. Other iterables become lists."""
    if not _is_collection(items):
        return function(items, "".join(f"[{key!r}]" for key in keys))
    if len(keys) > _DEEPEST:
        raise ModelError(f"The constraints are nested more than {_DEEPEST} deep. Look for a list that holds itself.")
    if isinstance(items, set | frozenset):
        raise ModelError("A set has no order to match its multipliers by. Pass a list or a dict.")
    if isinstance(items, Mapping):
        return {key: _mapped(function, item, (*keys, key)) for key, item in items.items()}
    if hasattr(items, "__array__"):
        array = np.array(items, dtype=object)
        for index in np.ndindex(array.shape):
            array[index] = _mapped(function, array[index], (*keys, *index))
        return array
    mapped = [_mapped(function, item, (*keys, i)) for i, item in enumerate(items)]
    return getattr(items, "_make", tuple)(mapped) if isinstance(items, tuple) else mapped


def _constraint(constraint: Any, what: str) -> cp.Constraint:
    if isinstance(constraint, bool | np.bool_):  # A comparison of numbers, which cvxpy takes too.
        return cp.Constant(0.0 if constraint else 1.0) <= 0
    if not isinstance(constraint, cp.Constraint):
        raise ModelError(f"{what} is {describe(constraint)}, not a cvxpy constraint. Compare it with <=, >= or ==.")
    return constraint
