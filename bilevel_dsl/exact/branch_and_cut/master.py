"""Branch and cut for mixed-integer linear bilevel problems, in one tree.

    minimise  F(x, y)  over both levels' rows and integrality,  subject to  f(y) <= phi(x),

where phi(x) is the follower's least cost. The master drops the last row, which leaves the high-point relaxation, and a
lazy-constraint callback enforces it (`linking.py`). A zero-sum game with a monotone follower has a smaller master
(`min_max.py`).

Both levels must be linear. The linking variables, those of x in the follower's rows, must be bounded integers, so
that branching fixes them in the end. See Fischetti, Ljubic, Monaci and Sinnl, doi:10.1007/s10107-017-1189-5, for such
a scheme. Their intersection cuts are not used here.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from bilevel_dsl.exact.branch_and_cut.interdiction import Interdiction
from bilevel_dsl.exact.branch_and_cut.linking import Linking
from bilevel_dsl.exact.branch_and_cut.min_max import MinMax, proved_response
from bilevel_dsl.exact.branch_and_cut.packing import find_packing
from bilevel_dsl.exact.driver import Master, run_milp
from bilevel_dsl.exact.tree import Unsolved
from bilevel_dsl.ir.conditioning import TREE_EPSILON, defect
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.methods.contract import Context, Method
from bilevel_dsl.structure.linear import LinearModel
from bilevel_dsl.structure.record import Structure
from bilevel_dsl.structure.zero_sum import common_weight


def _obstacle(structure: Structure) -> str | None:
    model, form = structure.linear, structure.form
    if model is None:
        terms = (level.term_above(1) or (level.cones and f"{level.cones[0].name} is a cone") for level in form.levels)
        term = next(filter(None, terms), None)
        return f"{term}, which is not linear" if term else structure.coupling
    is_countable = model.program.integer & np.isfinite(model.box[1] - model.box[0])
    for index in np.flatnonzero(model.is_linking & ~is_countable)[:1]:
        return f"the followers see {form.leader.symbol.label(index)}, which is not a bounded integer"
    return None


def _build(context: Context, deadline: Deadline) -> Master:
    model, weight = context.structure.linear, common_weight(context.structure.zero_sum_weights)
    assert model is not None
    if weight and model.is_linking.any() and not defect(model.program, context.workspace.analysis.boxes, TREE_EPSILON):
        if packing := find_packing(context.structure):
            interdiction = Interdiction(context, model, packing, weight)
            return Master(interdiction.with_dominance(), lazy=interdiction)
        if (least := _least_profit(context, model, deadline)) > -np.inf:
            min_max = MinMax(context, model, weight, least)
            return Master(min_max.program, lazy=min_max)
    linking = Linking(context, model)
    return Master(linking.program, lazy=linking)


def _least_profit(context: Context, model: LinearModel, deadline: Deadline) -> float:
    """What a monotone follower makes at every x, by any one response. Minus infinity for another follower."""
    if (stored := context.followers.stored) is None:
        return -np.inf
    if stored.most_cost == np.inf:
        with suppress(Unsolved):
            if point := proved_response(context, context.followers.admissible(context.start), deadline):
                stored.add(model.program.pack(point))
    return -stored.most_cost


def _goes_first(structure: Structure) -> bool:
    """Interdiction cuts make the smallest master there is. Against an integer follower, it is first in any case."""
    if structure.form.has_integer_follower or structure.zero_sum_weights is None:
        return False
    return find_packing(structure) is not None


def _drawback(structure: Structure) -> str | None:
    is_needed = structure.form.has_integer_follower or _goes_first(structure)
    return None if is_needed else "the followers are continuous, so duality gives a tighter master"


BRANCH_AND_CUT = Method(
    "branching",
    "branching",
    _obstacle,
    partial(run_milp, _build),
    title="branch and cut",
    drawback=_drawback,
    goes_first=_goes_first,
)
