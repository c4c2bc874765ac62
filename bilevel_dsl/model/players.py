"""A game's leaders as bilevel problems, and its points as the values of the user's variables.

This supplies what diagonalisation asks for: the payoffs at a profile of decisions, and one leader's best response.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from bilevel_dsl.compiler import attributes
from bilevel_dsl.compiler.propagation import sample
from bilevel_dsl.compiler.trees import UndefinedAtValues, flat
from bilevel_dsl.errors import ModelError
from bilevel_dsl.ir.expression import join
from bilevel_dsl.ir.program import Variables
from bilevel_dsl.ir.registry import tuned_by
from bilevel_dsl.levels.diagonalisation import Deviation, Payoffs, Profile
from bilevel_dsl.methods.options import Options
from bilevel_dsl.model.levels import Follower, Leader
from bilevel_dsl.model.ownership import check_ownership
from bilevel_dsl.model.problem import Problem
from bilevel_dsl.model.values import holders
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.history import watcher
from bilevel_dsl.solving.result import Result
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.gate import Status

_VERIFIED = (Status.OPTIMAL, Status.FEASIBLE)


class Players:
    """Each leader's problem is compiled once, with the rivals' variables as parameters that are read from their values.

    One more problem has no decisions. It picks the response that all face: the best for their sum, within all their
    constraints. If some response is the optimistic one for every leader, it is that one.
    """

    def __init__(self, leaders: Sequence[Leader], followers: Sequence[Follower]) -> None:
        self._leaders, self._followers, self.options = leaders, followers, Options()
        self.senses = np.array([1.0 if isinstance(leader.objective, cp.Minimize) else -1.0 for leader in leaders])
        self.are_continuous = [not attributes.block("x", leader.variables).integer.any() for leader in leaders]
        total = sum(sense * leader.objective.expr for sense, leader in zip(self.senses, leaders, strict=True))
        everyone = Leader([], cp.Minimize(total), [row for leader in leaders for row in leader.constraints])
        players = [self._against(leader, [other for other in leaders if other is not leader]) for leader in leaders]
        for player in players:
            check_ownership(player, followers)
        self.problems = [Problem(player, *followers) for player in players]
        self._shared = Problem(self._against(everyone, leaders), *followers)

    @staticmethod
    def _against(leader: Leader, rivals: Sequence[Leader]) -> Leader:
        player = copy.copy(leader)
        player._given = tuple(variable for rival in rivals for variable in rival.variables)
        return player

    @property
    def _blocks(self) -> list[Variables]:
        return [attributes.block("x", leader.variables, with_moving_bounds=True) for leader in self._leaders]

    def profile(self, required: bool = False) -> Profile:
        """The leaders' current values, or else the nearest to zero that their bounds allow."""
        for variable in (v for leader in self._leaders for v in leader.variables if required and v.value is None):
            raise ModelError(f"The variable {variable.name()} has no value to verify. Set its .value, or solve first.")
        given = tuple(map(_decisions, self._leaders))
        nearest = (block.nearest(np.nan_to_num(x)) for block, x in zip(self._blocks, given, strict=True))
        return given if required else tuple(nearest)

    def elsewhere(self, random: np.random.Generator) -> Profile:
        return tuple(block.nearest(sample((block.lower, block.upper), random)) for block in self._blocks)

    def place(self, profile: Profile) -> None:
        for leader, decisions in zip(self._leaders, profile, strict=True):
            for variable, span in attributes.spans(leader.variables):
                variable.save_value(decisions[span].reshape(variable.shape, order="F"))

    def record(self) -> list[Any]:
        return [holder.value for holder in holders(self._leaders, self._followers)]

    def restore(self, record: list[Any] | None) -> None:
        for number, holder in enumerate(holders(self._leaders, self._followers)):
            holder.save_value(None if record is None else record[number])

    def reset(self) -> None:
        """Drops what earlier calls have built, so that a solve does the same work whatever came before."""
        for problem in (*self.problems, self._shared):
            problem._compiled.forget()
            problem._last = None

    def _solved(self, problem: Problem, profile: Profile, options: Options, clock: Clock) -> Result | None:
        """None if the profile is outside the domain of an atom that holds nothing else."""
        self.place(profile)
        token = watcher.set(None)
        try:
            return problem._solve(options, clock)
        except UndefinedAtValues:
            return None
        finally:
            watcher.reset(token)

    def _current(self) -> Payoffs | None:
        """None if a leader's objective has no finite value."""
        with np.errstate(all="ignore"):
            values = self.senses * [float(leader.objective.value) for leader in self._leaders]
        for leader in np.flatnonzero(~np.isfinite(values)):  # cvxpy takes rounding for a step out of the domain.
            values[leader] = self.problems[leader]._objective()
        return Payoffs(values, self.record()) if np.isfinite(values).all() else None

    def _outside_attributes(self, profile: Profile) -> str | None:
        """The shared problem has no variables of the leaders', and so none of their attributes."""
        for block, x in zip(self._blocks, profile, strict=True):
            for index in np.flatnonzero(~(np.abs(block.nearest(x) - x) <= tolerances.AS_WRITTEN * (1 + np.abs(x))))[:1]:
                return f"{block.symbol.label(index)} is out of its bounds, or not whole"
        self.place(profile)
        for variable in (variable for leader in self._leaders for variable in leader.variables):
            for row in attributes.matrix_constraints(variable):
                if np.max(row.violation()) > tolerances.AS_WRITTEN * (1 + np.abs(variable.value).max()):
                    return f"{variable.name()} is not symmetric, or not semidefinite"
        return None

    def payoffs(self, profile: Profile, clock: Clock) -> Payoffs | None:
        options = Options(gap_tolerance=self.options.gap_tolerance, presolve=self.options.presolve)
        with tuned_by(None):  # This solve only gives the followers' response.
            result = None if self._outside_attributes(profile) else self._solved(self._shared, profile, options, clock)
        return self._current() if result and result.status in _VERIFIED else None

    def given_payoffs(self, profile: Profile, clock: Clock) -> tuple[Payoffs | None, str | None]:
        """At the followers' current values if they have any; or what is wrong with the point."""
        if fault := self._outside_attributes(profile):
            return None, fault
        if any(variable.value is None for follower in self._followers for variable in follower.variables):
            payoffs = self.payoffs(profile, clock.part(1 / (1 + len(profile))))
            return payoffs, None if payoffs else "the followers have no response that meets every leader's constraints"
        try:
            check, point = self._shared._verified(True, tolerances.AS_WRITTEN, clock)
        except UndefinedAtValues as error:
            return None, str(error).rstrip(".")
        if not (check.feasible and check.proved):
            return None, "the point breaks a constraint, or a follower's response is not proved optimal"
        self._shared._prepared()[2].write(point, has_multipliers=True)
        payoffs = self._current()
        return payoffs, None if payoffs else "a leader's objective has no finite value"

    def deviation(self, leader: int, profile: Profile, clock: Clock) -> Deviation:
        result, sense = self._solved(self.problems[leader], profile, self.options, clock), self.senses[leader]
        if result is None:
            return Deviation(None, math.inf, -math.inf)
        if result.status == Status.UNBOUNDED:
            return Deviation(None, -math.inf, -math.inf)
        if result.status not in _VERIFIED or result.value is None:
            return Deviation(None, math.inf, sense * result.bound)
        return Deviation(_decisions(self._leaders[leader]), sense * result.value, sense * result.bound)


def _decisions(leader: Leader) -> Any:
    return join(np.zeros(x.size) if x.value is None else flat(x.value) for x in leader.variables)
