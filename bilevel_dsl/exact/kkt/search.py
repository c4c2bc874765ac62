"""Builds the KKT MILP, splits it into independent parts, and searches each part. Their values and bounds add up.

Most parts are settled by a short search on SOS1 constraints. The others are worth the LPs that prove big-Ms.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bilevel_dsl.exact.driver import why_infeasible
from bilevel_dsl.exact.kkt.presolve import presolved
from bilevel_dsl.exact.kkt.system import System
from bilevel_dsl.exact.mip_starts import search_milp
from bilevel_dsl.exact.tree import search_tree
from bilevel_dsl.ir.backend import Outcome
from bilevel_dsl.ir.conditioning import lifted, opened
from bilevel_dsl.ir.expression import Array, Expression, Symbol, join
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver, for_tree
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import TREE_FEASIBILITY
from bilevel_dsl.methods.batches import in_batches
from bilevel_dsl.methods.contract import Bound, Candidate, Context, Method, Pause, Proposal, Proposals, Step
from bilevel_dsl.methods.streaming import in_slices
from bilevel_dsl.reformulations.duality import duality_gaps
from bilevel_dsl.reformulations.envelopes import with_products
from bilevel_dsl.reformulations.mpec import kkt
from bilevel_dsl.reformulations.parts import Block, assemble, bounded, extended
from bilevel_dsl.structure.blocks import follower_blocks
from bilevel_dsl.structure.record import Structure
from bilevel_dsl.workspace import Workspace

# A part is presolved only if so many nodes do not settle it.
_FIRST_NODES = 1000
# With more complementarity constraints than this, all bounded, HiGHS's cuts pay from the start. Not so if the leader
# has integers: SCIP branches on those before any SOS1 constraint, where HiGHS cannot tell them from the big-M binaries.
_FEW_COMPLEMENTARITIES = 150
# With more nonzeros than these, in all and in a row, one node takes so long that the part is presolved first.
_DENSE_NONZEROS, _DENSE_ROW = 50_000, 20
# A worker may leave this share of the gap open.
_GAP_SHARE = 1e-2
# With more products than this for each inequality, strong duality slows the nodes by more than it prunes.
# The blocks with most products then go without it.
_PRODUCTS_EACH = 2


def _obstacle(structure: Structure) -> str | None:
    if structure.nonlinear_conditions is None and not structure.has_linear_equivalent:
        return f"{structure.form.leader.term_above(1)}, and duality does not make that linear"
    return structure.nonlinear_conditions


def master(workspace: Workspace) -> tuple[Program, Array]:
    """The program, and its variables that stand for products, each with its two factors."""
    structure, boxes = workspace.structure, dict(workspace.analysis.boxes)
    form = structure.form
    blocks: list[Block] = [*(level.variables for level in form.levels), *form.leader.constraints]
    blocks += [block for level in form.followers for block in kkt(level)]
    for level, most in zip(form.followers, structure.multiplier_bounds, strict=True):
        if most:
            boxes |= {level.u: (np.zeros(level.u.size), most[0]), level.v: (-most[1], most[1])}
    program = opened(bounded(assemble("the master problem", structure.convex_objective, blocks, {}), boxes))
    products = [np.zeros((0, 3), dtype=int)]
    for level in (level for level in form.followers if level.degrees[0] <= 1):
        independent = follower_blocks(level)
        seen = [other.symbol for other in form.levels if other is level or level.uses(other.symbol)]
        symbols = [*seen, level.u, level.v]
        gaps = duality_gaps(level, independent.of_variable, independent.of_row, independent.count)
        if found := _cheapest_gaps(gaps, symbols, _PRODUCTS_EACH * level.u.size + _FEW_COMPLEMENTARITIES):
            gaps, symbol, factors = found
            program = extended(program, [Variables.of(symbol), Constraints("strong duality", gaps)])
            places = join(map(program.positions, symbols))
            products.append(np.column_stack([program.positions(symbol), places[factors]]))
    return lifted(program, boxes), np.vstack(products)


def _cheapest_gaps(gaps: Expression, symbols: list[Symbol], most: int) -> tuple[Expression, Symbol, Array] | None:
    """What `with_products` makes of as many blocks' gaps as hold so many products together."""
    found = with_products(gaps, symbols)
    if found is None or found[1].size <= most:
        return found
    counts = np.diff(Tape(found[0]).slopes([found[1]]).indptr)
    order = np.argsort(counts, kind="stable")
    kept = order[np.cumsum(counts[order]) <= most]
    return with_products(gaps[kept], symbols) if len(kept) else None


@dataclass
class _Part:
    """One independent system and the progress on it, which `search_tree` reads as it does that of a whole solve."""

    system: System
    magnitude: float
    value: float = math.inf
    bound: float = -math.inf
    vector: Array | None = None
    incumbent = None

    def keep(self, vector: Array) -> bool:
        """Whether the point is better than the best so far, which it then replaces."""
        value = float(self.system.cost @ vector)
        is_better = value < self.value
        if is_better:
            self.value, self.vector = value, vector
        return is_better

    @property
    def lacks_big_m(self) -> bool:
        return bool(np.isinf(self.system.upper[self.system.pairs]).any())

    def node_limits(self) -> list[int | None]:
        """The stages of the search. Each runs only if the one before was stopped."""
        system = self.system
        is_dense = system.rows.nnz > max(_DENSE_NONZEROS, _DENSE_ROW * len(system.offset))
        suits_sos1 = self.lacks_big_m or len(system.pairs) <= _FEW_COMPLEMENTARITIES or system.integer.any()
        return [_FIRST_NODES, None] if suits_sos1 and not is_dense else [None]

    def program(self, nodes: int | None, deadline: Deadline) -> Program:
        """That of the stage with this node limit: SOS1 constraints for the short one, and big-Ms for the last."""
        system = presolved(self.system, self.value, deadline) if self.lacks_big_m and not nodes else self.system
        return system.program(switches=not nodes)


_News = Generator[tuple[_Part, Proposal] | Pause, None, None]


def _run(context: Context) -> Proposals[None]:
    (program, products), best = master(context.workspace), context.best
    whole, constant = System.of(program, products), float(program.objective.constant[0])
    systems = whole.parts()
    parts = [_Part(system, best.magnitude / len(systems)) for system in systems]
    for part in parts:
        root = Solver(part.system.relaxation(), "highs").solve(**context.deadline.settings)
        if root.outcome != Outcome.SOLVED:  # SCIP cannot be trusted with an unbounded LP.
            return
        part.bound = root.value
    yield Bound(constant + sum(part.bound for part in parts), program)
    yield Step("linear relaxation")
    known = None

    def update_cutoffs() -> None:
        nonlocal known
        if best.incumbent is not known:
            known = best.incumbent
            _share(context, program, whole, parts)

    search = _in_pool if len(parts) > 1 and context.options.is_parallel else _in_time_slices
    with closing(search(context, parts, update_cutoffs)) as news:
        for item in news:
            match item:
                case Pause():
                    yield item
                case part, Candidate(point=point):
                    if part.keep(next(iter(point.values()))) and all(other.vector is not None for other in parts):
                        yield Candidate(program.unpack(_gathered(parts, len(whole.cost))), exact=True)
                case _, Bound(value=math.inf):
                    yield Bound(math.inf, program, why_infeasible(context))
                    return
                case part, Bound(value=value):
                    part.bound = max(part.bound, value)
                    yield Bound(constant + sum(other.bound for other in parts), program)
    yield Step(f"{len(parts)} parts" if len(parts) > 1 else "")


def _in_time_slices(context: Context, parts: list[_Part], update_cutoffs: Callable[[], None]) -> _News:
    """The parts' trees run in this process, round robin, and report as they go."""

    def search(part: _Part) -> Proposals[None]:
        alone, decisions = replace(context, best=part), np.flatnonzero(part.system.places < leader_size)
        for nodes in part.node_limits():
            program = yield from in_slices(context, partial(part.program, nodes))
            if nodes or program.pairs:
                answer = yield from search_tree(alone, program, nodes=nodes)
            else:
                answer = yield from search_milp(
                    alone, program, decisions, lambda: None if part.vector is None else part.vector[decisions]
                )
            if answer.outcome != Outcome.STOPPED:
                break
        if answer.bound == math.inf:
            yield Bound(math.inf, None)

    leader_size = context.form.leader.symbol.size
    with ExitStack() as cleanup:
        searches = deque((part, cleanup.enter_context(closing(search(part)))) for part in parts)
        while searches:
            update_cutoffs()
            part, running = searches[0]
            proposal = next(running, None)
            if proposal is None:
                searches.popleft()
            elif isinstance(proposal, Pause):
                searches.rotate(-1)
                yield proposal
            else:
                yield part, proposal


def _in_pool(context: Context, parts: list[_Part], update_cutoffs: Callable[[], None]) -> _News:
    """Each part goes to a worker whole, with the cutoff of the time at which it leaves."""

    def pieces() -> Iterator[_Part]:
        for part in parts:
            update_cutoffs()
            yield part

    gap = _GAP_SHARE * context.options.gap_tolerance
    with closing(in_batches(context, _in_worker, gap, pieces(), at_once=True)) as results:
        for result in results:
            if isinstance(result, Pause):
                yield result
            else:
                yield from ((parts[result[0]], proposal) for proposal in result[1])


def _in_worker(gap: float, part: _Part, deadline: Deadline) -> list[Proposal]:
    part = replace(part)  # A worker that is a thread shares the original.
    proposals: list[Proposal] = []
    settings = {"tolerance": TREE_FEASIBILITY, "gap": gap * part.magnitude, **deadline.settings}
    for nodes in part.node_limits():
        program = part.program(nodes, deadline)
        backend = for_tree(program, "cutoff") if nodes else for_tree(program)
        answer = Solver(program, backend).solve(cutoff=part.value, nodes=nodes, **settings)
        if answer.point is not None and part.keep(answer.point[: len(part.system.cost)]):
            proposals.append(Candidate(program.unpack(answer.point)))
        bound = math.inf if answer.outcome == Outcome.INFEASIBLE else answer.bound
        proposals.append(Bound(min(bound, part.value), None))
        if answer.outcome != Outcome.STOPPED or deadline.passed:
            break
    return proposals


def _share(context: Context, program: Program, whole: System, parts: list[_Part]) -> None:
    """Gives each part its piece of the incumbent."""
    best = context.best
    if best.incumbent is None:
        return
    vector, (product, left, right) = program.pack(best.incumbent.point), whole.products.T
    vector[product] = vector[left] * vector[right]
    sides = slice(program.constraint_count, None)
    vector = np.append(vector, program.matrices().matrix[sides] @ vector + whole.offset[sides])
    for part in parts:
        part.magnitude = best.magnitude / len(parts)
        if part.system.holds(vector[part.system.places]):
            part.keep(vector[part.system.places])
    if len(parts) == 1:
        parts[0].value = min(parts[0].value, best.value - program.objective.constant[0])


def _gathered(parts: list[_Part], size: int) -> Array:
    vector = np.zeros(size)
    for part in parts:
        vector[part.system.places] = part.vector
    return vector


KKT = Method(
    "complementarity",
    "global",
    _obstacle,
    _run,
    title="KKT MILP",
    is_parallel=lambda structure: structure.subproblems.count > 1,
)
