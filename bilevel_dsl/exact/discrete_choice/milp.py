"""The discrete-choice MILP: each follower's response is a vertex of its feasible set, picked by binaries z.

    minimise  F(x, z, P)  over the leader's rows,  subject to  P = z x  and  no other vertex is cheaper at x.

The products P are exact by McCormick's rows, since z is binary. `simplex.py` and `paths.py` state the last condition.

Vertices lose nothing if the leader's objective is linear in the responses at each x, and its constraints do not hold
them: some vertex is then an optimistic response. Followers whose costs x does not move need neither premise, since
their closest-assignment rows describe all optimal responses.
"""

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.exact.assignments import Assignments
from bilevel_dsl.exact.discrete_choice.paths import Path, bounded_path, highest_prices, least_leader_cost
from bilevel_dsl.exact.discrete_choice.products import Products
from bilevel_dsl.exact.discrete_choice.simplex import closest_assignment, gated_choice, lifted_choice, within_reach
from bilevel_dsl.exact.driver import Master, run_milp
from bilevel_dsl.exact.tree import LINEAR
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.intervals import row_ranges
from bilevel_dsl.ir.program import Program, Variables
from bilevel_dsl.ir.quadratic import Quadratic
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.methods.contract import Bound, Context, Method, Proposals
from bilevel_dsl.reformulations.envelopes import LARGEST_M
from bilevel_dsl.reformulations.parts import assemble, feasibility, without_idle_rows
from bilevel_dsl.reformulations.products import linearised
from bilevel_dsl.structure.discrete_choice import Choice, Flow, bilinear_terms
from bilevel_dsl.structure.record import Structure

# The convex hull has a row for each pair of options in a group. Past this many, a follower gets big-M rows instead.
_MOST_PAIRS = 2e6


def _obstacle(structure: Structure) -> str | None:
    form = structure.form
    if form.is_game or form.uses_multipliers:
        return structure.coupling
    if structure.not_discrete_choice:
        return structure.not_discrete_choice
    if structure.has_constant_choices:
        return None
    if bilinear_terms(form) is None:
        leader, responses = form.leader, [level.symbol for level in form.followers]
        term = leader.term_above(1, symbols=responses) or leader.term_above(1, symbols=[leader.symbol])
        return f"{term or leader.term_above(1)}, which is not a leader's variable times a follower's"
    return structure.coupling


def _program(context: Context, deadline: Deadline) -> Program | None:
    """None if a price has no bound that could serve as a big-M."""
    structure, boxes = context.structure, context.workspace.analysis.boxes
    form, leader = structure.form, structure.form.leader
    followers, box = list(zip(form.followers, structure.discrete_choices, strict=True)), boxes[leader.symbol]
    if structure.has_constant_choices:
        blocks = feasibility(form)
        budgets = Assignments.of(leader, structure.links, boxes)
        responses = {}
        for level, kind in followers:
            assert isinstance(kind, Choice)
            responses[level.symbol], rows = closest_assignment(level, kind, within_reach(kind, leader.symbol, budgets))
            blocks += rows
        program = assemble("the closest-assignment MILP", leader.objective, blocks, {}).substitute(responses)
        return linearised(without_idle_rows(program), boxes)
    terms = bilinear_terms(form)
    assert terms is not None
    products = Products(form, terms)
    flows = [(level, kind) for level, kind in followers if isinstance(kind, Flow)]
    paths = [bounded_path(level, flow, leader.symbol, box, products, deadline) for level, flow in flows]
    if len(paths) == len(followers):
        box = box[0], highest_prices(paths, box, _may_fall(form, terms, paths, products))
    seen = structure.links.copy()
    seen[terms.left] = True
    if (np.abs(box).max(axis=0)[seen] > LARGEST_M).any():
        return None
    blocks = [Variables(leader.symbol, *box, leader.variables.integer), *leader.constraints, *leader.cones]
    blocks += [block for path in paths for block in path.blocks(box)]
    pairs = 0
    for level, kind in followers:
        if isinstance(kind, Choice):
            blocks += [level.variables, *level.constraints]
            pairs += (np.bincount(kind.group) ** 2).sum()
            if kind.gates.is_constant and pairs <= _MOST_PAIRS:
                blocks += lifted_choice(level, kind, leader, box, products)
            else:
                blocks += gated_choice(level, kind, leader.symbol, box, products)
    return assemble("the discrete-choice MILP", products.objective, blocks, {})


def _may_fall(form: StandardForm, terms: Quadratic, paths: list[Path], products: Products) -> Array:
    """The leader's variables that it does not mind lowering while no follower pays them."""
    leader, x = form.leader, form.leader.symbol
    if leader.term_above(1, rows_only=True):
        return np.zeros(x.size, dtype=bool)
    in_rows = Tape(leader.inequalities).slopes([x])
    is_floored = np.bincount(in_rows.indices, in_rows.data < 0, x.size) > 0
    in_equations = leader.tape.outputs[1 + leader.inequalities.size :].indices
    is_wanted = terms.linear.toarray()[0, : x.size] < 0
    is_held = is_floored | is_wanted | leader.tape.entries(x, leader.tape.feeding(in_equations))
    for path, level in zip(paths, form.followers, strict=True):
        arcs, prices = products.wanted(level.symbol).nonzero()
        if len(arcs):
            is_held[prices[path.slopes[arcs, prices] == 0]] = True
    return ~(is_held | leader.variables.integer)


def _build(context: Context, deadline: Deadline) -> Master | None:
    program = _program(context, deadline)
    if program is None or not program.features <= LINEAR:
        return None
    return Master(program, mip_starts=True, solver_heuristics=False)


def _bound_by_flows(context: Context) -> float:
    """Each commodity on its own, with the prices that suit the leader best. It is -inf unless all are flows."""
    form, kinds = context.form, context.structure.discrete_choices
    flows = [kind for kind in kinds if isinstance(kind, Flow)]
    if len(flows) < len(kinds) or (terms := bilinear_terms(form)) is None:
        return -np.inf
    x, products = form.leader.symbol, Products(form, terms)
    box = context.workspace.analysis.boxes[x]
    bound = terms.constant[0] + row_ranges(sp.csr_array(terms.linear[:, : x.size]), box)[0][0]
    for level, flow in zip(form.followers, flows, strict=True):
        bound += least_leader_cost(flow, x, box, *products.coefficients(level.symbol))
    return float(bound)


def _run(context: Context) -> Proposals[None]:
    """On a large network even the root of the MILP takes long, so a simple bound comes first."""
    if (bound := _bound_by_flows(context)) > context.best.bound:
        yield Bound(bound, None)
    yield from run_milp(_build, context)


def _goes_first(structure: Structure) -> bool:
    """In a zero-sum game, closest-assignment rows state the choice of the cheapest open option most tightly.

    Large pricing models get their points from the price search, and need a bound more than they need other heuristics.
    """
    if structure.zero_sum_weights is not None:
        return structure.has_constant_choices
    has_flows = any(isinstance(kind, Flow) for kind in structure.discrete_choices)
    return structure.is_large and not structure.form.has_integers and has_flows


DISCRETE_CHOICE = Method("vertices", "vertices", _obstacle, _run, title="discrete-choice MILP", goes_first=_goes_first)
