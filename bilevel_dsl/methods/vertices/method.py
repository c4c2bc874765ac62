"""One mixed-integer linear program, in which each follower's response is a binary choice.

That loses nothing if the leader's objective is linear in the responses at each x, and its constraints leave them alone:
some vertex is then among its favourite ties.
"""

import math

import numpy as np

from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.conditioning import lifted
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.program import Program, Variables
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.methods.contract import Bound, Context, Method, Proposals, Step
from bilevel_dsl.methods.neighbourhoods import search_milp
from bilevel_dsl.methods.streaming import streamed
from bilevel_dsl.methods.tree import LINEAR, is_bounded_below, search_tree, why_infeasible
from bilevel_dsl.methods.vertices.paths import bounded_path, highest_prices
from bilevel_dsl.methods.vertices.products import Products
from bilevel_dsl.methods.vertices.simplex import closest_assignment, lifted_choice
from bilevel_dsl.reformulations.parts import assemble, feasibility
from bilevel_dsl.reformulations.products import LARGEST_M, linearised
from bilevel_dsl.structure.menu import bilinear_terms
from bilevel_dsl.structure.record import Structure
from bilevel_dsl.structure.vertices import Choice, Flow

# No more than this many entries are lifted, counting each pair of options in a group for each price that it sees.
_LARGEST = 2e6


def _obstacle(structure: Structure) -> str | None:
    form, kinds = structure.form, structure.vertex_kinds
    if form.is_game or form.uses_multipliers or not all(kinds):
        return "some follower neither picks from a simplex nor takes a path"
    choices = [kind for kind in kinds if isinstance(kind, Choice)]
    if sum((np.bincount(kind.group) ** 2).sum() for kind in choices) > _LARGEST:
        return "the followers have too many options"
    if _has_constant_costs(structure):
        return None
    if bilinear_terms(form) is None:
        return "the leader's objective is not bilinear in its own and the followers' variables"
    if form.leader.tape.degrees([level.symbol for level in form.followers])[1:].any() or any(
        not kind.gates.is_constant for kind in choices
    ):
        return "the responses are constrained by the leader"
    return None


def _has_constant_costs(structure: Structure) -> bool:
    return all(isinstance(kind, Choice) and kind.cost.is_constant for kind in structure.vertex_kinds)


def _program(context: Context, deadline: Deadline) -> Program | None:
    """None if a price has no bound that could serve as a big-M."""
    structure, boxes = context.structure, context.workspace.analysis.boxes
    form, leader = structure.form, structure.form.leader
    followers, box = list(zip(form.followers, structure.vertex_kinds, strict=True)), boxes[leader.symbol]
    if _has_constant_costs(structure):
        blocks = feasibility(form)
        blocks += [
            row for level, kind in followers if isinstance(kind, Choice) for row in closest_assignment(level, kind)
        ]
        return linearised(assemble("the choices", leader.objective, blocks, {}), boxes)
    terms = bilinear_terms(form)
    assert terms is not None
    products = Products(form, terms)
    flows = [(level, kind) for level, kind in followers if isinstance(kind, Flow)]
    paths = [bounded_path(level, flow, leader.symbol, box, products, deadline) for level, flow in flows]
    if len(paths) == len(followers):
        in_rows = Tape(leader.inequalities).slopes([leader.symbol])
        is_held = leader.tape.entries(
            leader.symbol, leader.tape.feeding(leader.tape.outputs[1 + leader.inequalities.size :].indices)
        )
        is_held = is_held | (np.bincount(in_rows.indices, in_rows.data < 0, leader.symbol.size) > 0)
        is_held |= leader.variables.integer | (terms.linear.toarray()[0, : leader.symbol.size] < 0)
        is_held |= (leader.tape.total_degrees()[1:] > 1).any()
        for path, (level, _) in zip(paths, followers, strict=True):
            arcs, prices = products.wanted(level.symbol).nonzero()
            is_held[prices[path.slopes[arcs, prices] == 0] if len(arcs) else []] = True
        box = box[0], highest_prices(paths, box, ~is_held)
    seen = np.any([level.tape.entries(leader.symbol, level.used) for level in form.followers], axis=0)
    seen[terms.left] = True
    if (np.abs(box).max(axis=0)[seen] > LARGEST_M).any():
        return None
    blocks = [Variables(leader.symbol, *box, leader.variables.integer), *leader.constraints, *leader.cones]
    blocks += [block for path in paths for block in path.blocks(box)]
    for level, kind in followers:
        if isinstance(kind, Choice):
            blocks += [level.variables, *level.constraints, *lifted_choice(level, kind, leader, box, products)]
    return assemble("the vertices", products.objective, blocks, {})


def _run(context: Context) -> Proposals[None]:
    program = yield from streamed(context, lambda _, deadline: _program(context, deadline))
    if program is None or not program.features <= LINEAR or not is_bounded_below(program, context.deadline):
        return
    program = lifted(program, context.workspace.analysis.boxes)
    x, best = context.form.leader.symbol, context.best
    if program.pairs:
        answer = yield from search_tree(context, program)
    else:
        answer = yield from search_milp(
            context, program, program.positions(x), lambda: best.incumbent.point[x] if best.incumbent else None
        )
    if answer.outcome == Outcome.INFEASIBLE and answer.bound == math.inf:
        yield Bound(math.inf, program, why_infeasible(context))
    yield Step()


VERTICES = Method("vertices", _obstacle, _run)
