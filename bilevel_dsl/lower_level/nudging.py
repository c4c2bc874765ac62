"""Gauss-Newton steps in x and y together, to a nearby point that solves the followers' KKT conditions.

A nonconvex follower is often tied at one exact x only, and a method's point lies next to that. At its own x, Newton's
method would leave it for another response. Here x is an unknown too, and each step is the shortest that solves the
linearised conditions.
"""

import numpy as np

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.tolerances import SOLVER_SLACK
from bilevel_dsl.lower_level.responses import Followers

# The steps are dense, so a follower with more free unknowns than this is only polished. A few steps reach rounding.
_LARGEST, _STEPS = 300, 3
# A singular value below this share of the largest is zero.
_RANK = 1e-10


@np.errstate(all="ignore")
def nudged(followers: Followers, point: Point) -> Point | None:
    """None if there is no such x within a solver's slack of the point's."""
    form, start = followers.workspace.form, point
    x = form.leader.symbol
    if form.has_integer_follower:
        return None
    lower, upper = followers.workspace.analysis.boxes[x]
    is_at_bound = [point[x] - lower <= SOLVER_SLACK, upper - point[x] <= SOLVER_SLACK]
    point = point | {x: np.select(is_at_bound, [lower, upper], point[x])}
    is_movable = (lower < point[x]) & (point[x] < upper) & ~form.leader.variables.integer
    for newton in (each for each in followers.newtons if x in each.functions.program.parameters):
        for _ in range(_STEPS):
            iterate = newton.start(point)
            system, rows = iterate.system(), iterate.tangent.rows
            if system.size > _LARGEST:
                break
            work.charge(work.DENSE_FACTORISATION, system.size**2 * (system.size + is_movable.sum()))
            of_gradient, of_rows = iterate.at.by_parameters(iterate.tangent.multipliers, [x])
            by_x = system.packed(of_gradient.toarray(), (rows @ of_rows).toarray())[:, is_movable]
            residual = system.packed(iterate.gradient, rows @ iterate.tangent.distances)
            if not np.isfinite(matrix := np.hstack([system.dense(), by_x])).all() or not np.isfinite(residual).all():
                return None
            change = np.linalg.lstsq(matrix, -residual, rcond=_RANK)[0]
            step, moved = system.step(change[: system.size]), point[x].copy()
            moved[is_movable] += change[system.size :]
            multipliers = iterate.tangent.multipliers + step.multipliers
            of_bounds = iterate.of_bounds(iterate.at.gradient(multipliers)).clip(0.0)
            point = point | newton.functions.point(iterate.at.y + step.y, multipliers, of_bounds) | {x: moved}
    is_near = np.abs(point[x] - start[x]).max(initial=0.0) <= 2 * SOLVER_SLACK
    return followers.polished(followers.admissible(point)) if is_near else None
