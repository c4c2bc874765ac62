"""Judges whether the followers really take a ray.

Along an endless ray, a cost that is lost beside the others at any one point adds up to any amount. So each variable's
stationarity is held to its own terms, with no multiplier on a row that the ray leaves.
"""

from __future__ import annotations

import numpy as np

from bilevel_dsl.ir.expression import Point, join
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.verification import tolerances


def is_followed(followers: Followers, far: Point, ray: Point) -> bool:
    """`far` is a verified point on the ray. The followers' rows are affine."""
    form = followers.workspace.form
    response = followers.respond(far)
    if response is None:
        return False
    for level, solver in zip(form.fixed.followers, followers.solvers, strict=True):
        if level.variables.integer.any():  # It has no multipliers, and is not proved optimal with so small a cost.
            continue
        symbols = [other.symbol for other in form.levels]
        step = join(ray.get(symbol, np.zeros(symbol.size)) for symbol in symbols)
        slopes = Tape(level.g).slopes(symbols)
        is_left = -(slopes @ step) > tolerances.FEASIBILITY * (abs(slopes) @ np.abs(step))
        if not is_left.any():  # The follower's problem is only shifted, or not even that.
            continue
        multipliers = {level.u: np.where(is_left, 0.0, response[level.u]), level.v: response[level.v]}
        residual, terms = solver.conditions.imbalance(far | multipliers)
        allowed = tolerances.FEASIBILITY * terms + tolerances.SUM_ROUNDING * terms.max()
        is_exact = ~level.curved & ~solver.conditions.has_moving_cost
        if (np.abs(residual) > allowed)[is_exact].any():
            return False
    return True
