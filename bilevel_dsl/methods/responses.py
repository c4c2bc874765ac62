"""From a rough point of any method to exact candidates at the same x."""

import numpy as np

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.methods.polish import RunsAway, polish
from bilevel_dsl.methods.verification import Referee
from bilevel_dsl.reformulations.face import cone_pattern, response_equations

_SWEEPS = 30


class Responder:
    def __init__(self, referee: Referee) -> None:
        self._referee, self._workspace, self._form = referee, referee.workspace, referee.form
        self.is_sharp = all(follower.is_linear for follower in referee.followers)
        """Linear followers are solved exactly, and a small gap means a small error in y."""

    def admissible(self, point: Point) -> Point:
        """The point with every symbol, within bounds and whole where it must be, and with tight helpers."""
        form = self._form
        point = {
            symbol: np.nan_to_num(point.get(symbol, value)) for symbol, value in form.origin().items()
        } | form.parameters
        for level in form.levels:
            variables, vector = level.variables, point[level.symbol]
            if level is form.leader:  # The certificate holds only in the box that the leader's constraints imply.
                vector = np.clip(vector, *self._workspace.analysis.boxes[level.symbol])
            point[level.symbol] = (
                np.clip(np.where(variables.integer, np.round(vector), vector), variables.lower, variables.upper) + 0.0
            )
        return form.tighten(point)

    def respond(self, point: Point) -> Point | None:
        """The followers' optimal responses. In a game they answer in turn, which may not reach an equilibrium.

        Raises `RunsAway` if a follower's infimum is not attained.
        """
        for sweep in range(_SWEEPS if self._form.is_game else 1):
            before = point
            for follower in self._referee.followers:
                response = follower.solve(point, self._referee.budget)
                if response.point is None:
                    return None
                point = point | response.point
            polished = self._polish(point) if sweep % 3 == 0 else None
            if polished or all(
                np.allclose(point[f.symbol], before[f.symbol], atol=1e-10, rtol=0) for f in self._form.followers
            ):
                return self.admissible(polished or point)
        return self.admissible(point)

    def polished(self, point: Point) -> Point | None:
        """The solution of the followers' KKT conditions next to the point, if Newton's method finds it."""
        try:
            polished = self._polish(point)
        except RunsAway:
            return None
        return polished and self.admissible(polished)

    def _polish(self, point: Point) -> Point | None:
        form = self._form
        if form.has_integer_follower or (self.is_sharp and not form.is_game):
            return None
        for pattern in dict.fromkeys(cone_pattern(form, point, threshold) for threshold in (1e-4, 1e-7)):
            equations = self._workspace.keep(("equations", pattern), lambda: response_equations(form, pattern))  # noqa: B023
            polished = polish(equations, point, sum(level.u.size for level in form.followers))
            if polished and (not pattern or all(f.conditions.error(polished) <= 1e-8 for f in self._referee.followers)):
                return polished
        return None
