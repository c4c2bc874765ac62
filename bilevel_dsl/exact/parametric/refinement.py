"""Parametric programming: each block of the followers is replaced by its piecewise-linear solution path.

    minimise  F(x, y, multipliers)  over the leader's rows,  subject to  (t_b(x), y_b, multipliers_b) on path b.

The followers must be LPs or convex QPs whose independent blocks b each depend on one bounded linear form t_b of x
(`blocks.py`). The paths are computed first, and one mixed-integer program picks a place on each (`incremental.py`).
A long path is left unresolved in places, which relaxes it, and is refined where the program's solution falls.
A block that does not fit, or whose path cannot be had, keeps its KKT conditions in the same program.
"""

from collections import deque
from contextlib import closing
from functools import partial

import numpy as np

from bilevel_dsl.exact.driver import Master, solve_master
from bilevel_dsl.exact.parametric.blocks import ParametricBlocks
from bilevel_dsl.exact.parametric.incremental import IncrementalModel
from bilevel_dsl.exact.parametric.leader_view import LeaderView, find_leader_view
from bilevel_dsl.exact.parametric.path_solver import PathFailed, PathSolver
from bilevel_dsl.exact.parametric.paths import LinearPath, PathPoint, SolutionPath
from bilevel_dsl.ir.expression import Array, Box, Point, by_symbol, join
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.methods.batches import in_batches
from bilevel_dsl.methods.contract import Candidate, Context, Method, Pause, Proposals
from bilevel_dsl.methods.streaming import in_slices
from bilevel_dsl.structure.record import FEW_COMPLEMENTARITIES, Structure

# Linear blocks are solved together up to so many variables and rows, since a small solve is mostly overhead.
_BATCH = 4000
# Before the first master, a block is solved until its size times the solves is the first, but this often at least.
_FIRST_WORK, _FEWEST_SOLVES = 10_000, 6
# A master with copies of the blocks' rows is dear to solve again, so its paths get this many times as much.
_COPIES_FACTOR = 200
# A batch that fails is halved to find the blocks at fault, up to so many times.
_MOST_HALVINGS = 30


def _obstacle(structure: Structure) -> str | None:
    found = find_leader_view(structure)
    return found if isinstance(found, str) else None


def _solve_paths(size_times_solves: int, blocks: ParametricBlocks, deadline: Deadline) -> dict[int, SolutionPath]:
    """By block, the paths that can be had."""
    solves = max(size_times_solves * blocks.count // len(blocks.block), _FEWEST_SOLVES)
    paths: dict[int, SolutionPath] = {}
    waiting, halvings = deque([np.arange(blocks.count)]), 0
    while waiting and not deadline.passed:
        chosen = waiting.popleft()
        try:
            paths.update(zip(chosen, PathSolver(blocks.part(chosen), deadline).paths(solves), strict=True))
        except PathFailed:
            if len(chosen) > 1 and halvings < _MOST_HALVINGS:
                waiting += np.array_split(chosen, 2)
                halvings += 1
    return paths


def _paths(context: Context, model: LeaderView) -> Proposals[tuple[LeaderView, list[SolutionPath]] | None]:
    """The model with its further pathless blocks, and the paths. That of a pathless block is one point, at zero."""
    blocks, sees_multiplier = model.blocks, _sees_multiplier(model)
    linear, curved = (np.flatnonzero(kind & ~blocks.is_pathless) for kind in (~blocks.is_curved, blocks.is_curved))
    batch = np.cumsum(np.bincount(blocks.block)[linear]) // _BATCH
    batches = [*(linear[batch == number] for number in np.unique(batch)), *curved[:, None]]
    paths: dict[int, SolutionPath] = {}
    effort = _FIRST_WORK * (_COPIES_FACTOR if np.any(model.sees_more) else 1)
    with closing(in_batches(context, _solve_paths, effort, map(blocks.part, batches))) as results:
        for result in results:
            if isinstance(result, Pause):
                yield result
                continue
            solved = batches[result[0]]
            for place, path in result[1].items():
                # At the end of a cut path a multiplier is unbounded, which no segment can hold.
                if not (path.is_cut and sees_multiplier[solved[place]]):
                    paths[solved[place]] = path
            if failed := [block for block in solved if block not in paths]:
                if (changed := model.without_paths(np.isin(np.arange(blocks.count), failed))) is None:
                    return None
                model = changed
    if len(paths) < (~model.blocks.is_pathless).sum():
        return None
    at_zero = (SolutionPath([PathPoint(0.0, 0.0, 0.0, 0.0, np.zeros(len(w)))], False) for w in blocks.entries())
    return model, [paths.get(block, point) for block, point in enumerate(at_zero)]


def _sees_multiplier(model: LeaderView) -> Array:
    """For each block, whether the leader may, if only in the slope."""
    in_slopes = np.isin(np.arange(model.blocks.count), join([model.on_slopes.indices, model.on_payments.indices]))
    return in_slopes | model.sees_more[1]


def _refine(
    blocks: ParametricBlocks, paths: list[SolutionPath], chosen: Array, within: Box, deadline: Deadline
) -> bool:
    """Resolves the chosen blocks further. False if that fails."""
    linear = [path for block in chosen if isinstance(path := paths[block], LinearPath)]
    try:
        PathSolver(blocks.part(chosen), deadline).refine(linear, within, _FEWEST_SOLVES)
    except PathFailed:
        return False
    return True


def _to_point(context: Context, incremental: IncrementalModel, solution: Point) -> Candidate:
    """The solution with its response, which spares the choice among ties. In an open box it has none."""
    x, symbols = context.form.leader.symbol, context.form.response_symbols
    point = context.followers.admissible({x: solution[x]} if x.size else {})
    if len(incremental.open_places(solution)[0]):
        return Candidate(point, ties=False)
    if solved := context.followers.rough_response(point, context.followers.deadline):
        w = incremental.response(solution, join(solved[symbol] for symbol in symbols))
        point |= by_symbol(symbols, w)
    return Candidate(point, exact=solved is not None)


def _run(context: Context) -> Proposals[None]:
    model, leader = find_leader_view(context.structure), context.structure.form.leader
    assert not isinstance(model, str)
    if (found := (yield from _paths(context, model))) is None:
        return
    model, paths = found
    while True:
        incremental = IncrementalModel(leader, model, paths)
        note = f"{sum(len(path.solved) for path in paths):,} points on the paths"
        master = Master(incremental.program, partial(_to_point, context, incremental), note=note)
        solution = yield from solve_master(context, master)
        if solution is None:
            return
        chosen, within = incremental.open_places(solution)
        if not (len(chosen) and (yield from in_slices(context, partial(_refine, model.blocks, paths, chosen, within)))):
            return


def _goes_first(structure: Structure) -> bool:
    """Few complementarity constraints are sooner branched on, and a response that moves smoothly suits descent."""
    leader, responses = structure.form.leader, [level.symbol for level in structure.form.followers]
    if structure.complementarity_count <= FEW_COMPLEMENTARITIES or leader.term_above(1, symbols=responses):
        return False
    is_smooth = structure.has_unique_responses and not structure.form.has_integers
    return not (is_smooth and any(map(leader.uses, responses)))


def _drawback(structure: Structure) -> str | None:
    return None if _goes_first(structure) else "the followers are small or smooth enough for the other methods"


PARAMETRIC = Method(
    "staircases",
    "global",
    _obstacle,
    _run,
    title="parametric programming",
    drawback=_drawback,
    goes_first=_goes_first,
    is_parallel=lambda _: True,
    bounds_late=True,
)
