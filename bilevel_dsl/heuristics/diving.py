"""A diving heuristic on the high-point relaxation of a linear model: it fixes one linking integer, and solves again.

    minimise  F(x, y)  subject to  the rows of all levels,  with the integers that are closed so far held

The relaxation leaves the linking integers that cost the leader nothing anywhere. So they move to tighten the followers'
rows as far as y allows. If the followers still deviate, the one that serves their response most and y least is closed
for good, and the relaxation is solved again.
"""

import numpy as np

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.tolerances import SOLVER_SLACK
from bilevel_dsl.methods.contract import Context

# No step of a dive begins after this much work, and each of its MILPs gets these nodes.
_WORK, _NODES = 1.5, 20


def dive(context: Context, point: Point) -> Point | None:
    """The best response on the way from this point of the relaxation. In a zero-sum game, the wanted y misleads."""
    if (model := context.structure.linear) is None or context.structure.zero_sum_weights is not None:
        return None
    program, room, deadline = model.program, -model.rows.sum(axis=0), context.deadline.within(_WORK)
    is_free = model.is_linking & program.integer & (model.leader.cost == 0) & (room != 0)
    if not is_free.any():
        return None
    solver, (lower, upper), entries = Solver(program, "highs"), (side.copy() for side in model.box), model.rows.tocoo()
    steps, limits = -np.sign(room) * is_free, {"nodes": _NODES, **context.deadline.within(2 * _WORK).settings}
    w, best, least = program.pack(point), None, context.best.value
    while model.value(w) < least and not deadline.passed:
        held = tuple(np.where(is_free, side, w) for side in (lower, upper))
        if (tight := solver.solve(cost=room * is_free, bounds=held, **limits).point) is None:
            break
        wanted = context.followers.admissible(program.unpack(tight))
        if (response := context.followers.rough_response(wanted, deadline)) is None:
            break
        w, r = program.pack(wanted), program.pack(response)
        if model.value(r) < least and context.verifier.leader_holds(response):
            best, least = response, model.value(r)
        rises = entries.data * steps[entries.col] - SOLVER_SLACK
        stops_y, stops_r = (rises > (model.limits - model.rows @ v)[entries.row] + SOLVER_SLACK for v in (w, r))
        temptation, use = (np.bincount(entries.col, stops, len(w)) for stops in (stops_r & ~stops_y, stops_y))
        scores = temptation / np.maximum(use, 1.0) * np.where(steps > 0, w < upper, w > lower)
        if not scores[index := scores.argmax()]:
            break
        (lower if steps[index] > 0 else upper)[index] = w[index] + steps[index]
        if (relaxed := solver.solve(bounds=(lower.copy(), upper.copy()), **limits).point) is None:
            break
        w = relaxed
    return best
