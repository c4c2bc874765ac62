"""`Game`: several leaders who move at once, over the same followers (a multi-leader-follower game).

A solution is a Nash equilibrium among the leaders. `levels/diagonalisation.py` seeks one, and bounds each regret.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_dsl.compiler.trees import UndefinedAtValues
from bilevel_dsl.errors import ModelError
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.levels.diagonalisation import Diagonalisation
from bilevel_dsl.levels.equilibrium import Equilibrium
from bilevel_dsl.methods.options import Options, solvers_of
from bilevel_dsl.model.levels import Follower, Leader
from bilevel_dsl.model.ownership import check_game
from bilevel_dsl.model.players import Players
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.explanation import Explanation
from bilevel_dsl.solving.watching import watched
from bilevel_dsl.verification.gate import game_status

# A best response may leave this share of the gap that the game may.
_GAP_SHARE = 0.25


class Game:
    """Each leader takes the others' decisions as given, and knows how the followers will respond to all of them."""

    def __init__(self, leaders: Iterable[Leader], *followers: Follower) -> None:
        self._leaders = tuple(leaders) if isinstance(leaders, Iterable) else ()
        are_leaders = self._leaders and all(isinstance(level, Leader) for level in self._leaders)
        if not (are_leaders and followers and all(isinstance(level, Follower) for level in followers)):
            raise ModelError("Write Game([leader, leader, ...], follower, ...): a list of Leaders, then the Followers.")
        check_game(self._leaders, followers)
        self._followers, self._players = followers, Players(self._leaders, followers)

    @property
    def leaders(self) -> tuple[Leader, ...]:
        return self._leaders

    @property
    def followers(self) -> tuple[Follower, ...]:
        return self._followers

    def __repr__(self) -> str:
        return f"Game([{', '.join(map(repr, self._leaders))}], {', '.join(map(repr, self._followers))})"

    def solve(self, **options: Any) -> Equilibrium:
        """Takes the options of `Problem.solve`, and sets the values likewise. `starts` counts the game's own starts."""
        with self._search(options) as search:
            search.solve(self._players.profile())
        self._players.restore(search.best.payoffs.record if search.best else None)
        return self._result(search, search.termination if search.best else "no point met every leader's constraints")

    def verify(self, **options: Any) -> Equilibrium:
        """The regrets at the variables' current values, which it keeps. Followers without values get their response.

        The status is "unknown" if the point is not feasible. It takes the options of `solve`.
        """
        players = self._players
        profile = players.profile(required=True)
        with self._search(options) as search:
            payoffs, fault = players.given_payoffs(profile, search.clock)
            if payoffs:
                search.examine(profile, payoffs, is_final=True)
        return self._result(search, fault or "a leader may gain by deviating")

    def explain(self, *, mip_solver: str = "auto") -> Explanation:
        """What each leader's best response will run, against the others' current decisions."""
        players = self._players
        sections = [("Each round", ["the leaders answer each other in turn, by bilevel solves"])]
        before, profile = players.record(), players.profile()
        try:
            for number, problem in enumerate(players.problems, 1):
                try:
                    players.place(profile)
                    text = problem.explain(mip_solver=mip_solver)
                except UndefinedAtValues:
                    players.place(players.elsewhere(np.random.default_rng(0)))
                    text = problem.explain(mip_solver=mip_solver)
                sections.append((f"Leader {number}", str(text).splitlines()))
        finally:
            players.restore(before)
        return Explanation(f"A game of {len(self._leaders)} leaders, solved by best responses", tuple(sections))

    @contextmanager
    def _search(self, given: dict[str, Any]) -> Iterator[Diagonalisation]:
        """Leaves the variables' values as they were."""
        options, players = Options.parse(given), self._players
        players.options = replace(options, gap_tolerance=_GAP_SHARE * options.gap_tolerance, starts=None)
        before = players.record()
        players.reset()
        try:
            with (
                watched(options.verbose, options.progress, options.time_limit),
                solvers_of(options),
                work.metered_apart(),
            ):
                search = Diagonalisation(players, options, Clock(options.time_limit, options.work_limit))
                with search.clock.stopping():
                    yield search
        finally:
            players.restore(before)

    def _result(self, search: Diagonalisation, termination: str) -> Equilibrium:
        best, clock, steps = search.best, search.clock, tuple(search.history.steps)
        status = game_status(best.evidence if best else (), search.options.gap_tolerance)
        if search.is_proved:
            termination = "proved that no leader gains by deviating"
        elif clock.searching.passed:
            termination = clock.reason
        if best is None:
            unbounded = (math.inf,) * len(self._leaders)
            return Equilibrium(status, None, None, unbounded, termination, clock.elapsed, steps, clock.work)
        figures = self._players.senses * best.payoffs.values, best.regrets, best.bounds
        values, regrets, bounds = (tuple(figure.tolist()) for figure in figures)
        return Equilibrium(status, values, regrets, bounds, termination, clock.elapsed, steps, clock.work)
