"""Solves the master problem, verifies its points, cuts off those that fail, and repeats."""

import math
from dataclasses import replace

import numpy as np

from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Array, Point, Symbol, lift, stack
from bilevel_dsl.ir.intervals import ranges
from bilevel_dsl.ir.program import Constraints, Program, Variables
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.proof.master import is_exact, master_blocks
from bilevel_dsl.methods.proof.rays import find_ray
from bilevel_dsl.methods.proof.rules import Rules
from bilevel_dsl.methods.run import Run
from bilevel_dsl.reformulations.parts import Block, assemble, continuous, high_point
from bilevel_dsl.reformulations.revenue import convex_objective

_TOLERANCE = 1e-7
_FIRST_NODES = 200
_PROBES = 12
# A proof goes on after its trial if, at its recent pace, it would end with a smaller gap than this.
_PROMISE = 0.05
_REPORT_SECONDS = 1.0
# SCIP's arithmetic on nonlinear terms cannot be trusted with a point this far out.
_FAR = 1e8
# A leader's variable without a bound is taken to be diverging beyond this.
_ADRIFT = 1e6
_LINEAR = {"pairs", "integer"}
_NO_RAY = "the problem may be unbounded, but no ray was found"


class GlobalMethod:
    """Keeps its cuts between calls of `advance`."""

    def __init__(self, run: Run) -> None:
        self._run, self._form, self._boxes = run, run.form.fixed, run.workspace.analysis.boxes
        self._blocks: list[Block] = master_blocks(self._form, self._boxes)
        self._objective = convex_objective(self._form)
        self._rules: dict[int, Rules] = {}
        self._needs_cuts = not is_exact(self._form, run.workspace.analysis)
        self._nodes = _FIRST_NODES if self._needs_cuts else None
        self._reported, self._cuts, self._probes = run.budget.elapsed, 0, 0
        self._open_below = self._relaxation_is_unbounded()
        self._midway = self._trial_ends = math.inf
        self._earlier: tuple[float, float] | None = None  # The time and the gap, about midway through the trial.
        self._previous: Array | None = None
        self.stuck = False

    def advance(self, trial: float = math.inf) -> None:
        """Works until the question is settled, the budget is spent, or nothing more can be done.

        It also gives up after `trial` seconds if there is an incumbent and the gap is not closing fast enough.
        """
        run = self._run
        self._midway, self._trial_ends = run.budget.elapsed + trial / 2, run.budget.elapsed + trial
        try:
            while not (run.finished or self.stuck):
                run.patience = max(run.budget.remaining, 0.1) / 2 if run.budget.remaining < math.inf else 60.0
                if self._open_below:
                    self._probe()
                else:
                    self._tighten()
        finally:
            run.patience = None
        if not self.stuck and run.budget.spent and not run.infeasible and run.ray is None:
            run.termination = "the proof ran out of time; time_limit can give it more"

    def _master(self) -> Program:
        return assemble("the master problem", self._objective, self._blocks, {})

    def _relaxation_is_unbounded(self) -> bool:
        """SCIP cannot be relied on to branch from an unbounded LP, so a linear master gets a proved floor first."""
        master = self._master()
        if not master.features <= _LINEAR:
            return False
        sides = Constraints("sides", -stack(side for pair in master.pairs for side in (pair.left, pair.right)))
        relaxation = continuous(replace(master, constraints=(*master.constraints, sides), pairs=()))
        answer = Solver(relaxation, "highs").solve(**self._run.budget.searching())
        if answer.outcome == Outcome.SOLVED:
            self._raise_bound(answer.value)
            self._run.log("global", note="linear relaxation")
        return answer.outcome not in (Outcome.SOLVED, Outcome.INFEASIBLE)

    def _guard(self, master: Program) -> float:
        """A level below which a nonlinear master's objective counts as flat, unless the variables' box bounds it.

        Handed an unbounded LP, SCIP may drop the node and report an optimum. A bound is valid if it is above the level.
        """
        if master.features <= _LINEAR or ranges(self._objective, self._boxes)[0][0] > -math.inf:
            return -math.inf
        return _far_below(self._run.value) if self._run.value < math.inf else -1e4

    def _flat_below(self, floor: float) -> Program:
        """The master problem, minimising the larger of its objective and the floor."""
        level = Symbol.vector("level", 1)
        above: list[Block] = [Variables.of(level, floor), Constraints("objective", self._objective - level.expression)]
        return assemble("the master problem", level.expression, [*self._blocks, *above], {})

    def _is_adrift(self) -> bool:
        """Whether the leader has run far out where nothing bounds it. Rounding there exceeds the tolerance, so SCIP
        may find no better point though there is one."""
        best, leader = self._run.incumbent, self._form.leader
        if best is None:
            return False
        x, (lower, upper) = best.point[leader.symbol], self._boxes[leader.symbol]
        unbounded = np.isinf(np.where(x > 0, upper, lower))[: leader.visible]
        far = (np.abs(x[: leader.visible][unbounded]) > _ADRIFT).any()
        return bool(far or (self._probes > 1 and best.value < -_FAR))

    def _probe(self) -> None:
        """Asks only whether the master has a point far below the incumbent. If not, that is the floor."""
        run, objective = self._run, self._objective
        if run.incumbent and find_ray(run, run.incumbent.point):
            return
        if self._is_adrift():
            self._give_up(_NO_RAY)
            return
        floor = _far_below(run.value)
        below = [Constraints("probe", objective - floor)] * (floor < math.inf)
        program = assemble("the master problem", lift(0.0), [*self._blocks, *below], {})
        answer = Solver(program, "scip").solve(tolerance=_TOLERANCE, **run.budget.searching())
        if answer.outcome == Outcome.INFEASIBLE and floor == math.inf:
            self._declare_infeasible()
        elif answer.outcome == Outcome.INFEASIBLE:
            self._blocks.append(Constraints("floor", floor - objective))
            self._open_below = False
            self._raise_bound(floor)
        else:
            before, cut = run.value, self._examine(program, answer)
            self._probes += run.value < before
            if not (run.finished or cut or run.value < before) or self._probes > _PROBES:
                self._give_up(_NO_RAY)
        run.log("global", note="looking for a floor")

    def _tighten(self) -> None:
        run, program = self._run, self._master()
        floor = self._guard(program)
        clear = 0.999 * floor  # A bound must be above this to count.
        if floor > -math.inf:
            if self._is_adrift():
                self._give_up(_NO_RAY)
                return
            program = self._flat_below(floor)
        allowed = run.options.gap_tolerance * run.unit
        # Linear masters close their gap completely at little extra cost.
        slack = allowed * (0.4 if program.features - _LINEAR else 1e-3)
        answer = Solver(program, "scip").solve(
            tolerance=_TOLERANCE,
            cutoff=run.value - slack,
            gap=slack,
            nodes=self._nodes,
            progress=lambda _, bound: self._report(bound if bound > clear else -math.inf),
            deadline=run.budget.deadline,
            interrupted=lambda: run.budget.interrupted or self.stuck,
        )
        if answer.outcome == Outcome.INFEASIBLE and run.value == math.inf:
            self._declare_infeasible()
            return
        before, cut = run.value, self._examine(program, answer)
        primal = program.pack({level.symbol: np.ones(level.symbol.size) for level in self._form.levels}) > 0
        far = answer.point is not None and np.abs(answer.point[primal]).max() > _FAR
        grounded = floor > -math.inf and answer.bound <= clear
        if not (grounded or (far and program.features - _LINEAR)):
            self._raise_bound(min(answer.bound, before - slack))
        run.log("global", note=f"{self._cuts} cuts" if self._cuts else "")
        self._probes += grounded and run.value < before
        if self._probes > _PROBES:
            self._give_up(_NO_RAY)
        if run.finished or cut or self.stuck:
            return
        if answer.outcome == Outcome.STOPPED and self._nodes:
            self._nodes *= 5
        elif answer.outcome == Outcome.FAILED:
            self._give_up(f"the global solver failed ({answer.message})")
        elif answer.outcome == Outcome.UNBOUNDED or far or (grounded and run.value >= before):
            self._give_up("the relaxation is unbounded, so there is no bound")
        elif run.value >= before:
            self._give_up("the gap stays open, since no cut removes the relaxation's point")

    def _raise_bound(self, bound: float) -> None:
        run = self._run
        run.bound = max(run.bound, bound)
        if run.bound > run.value + 1e-5 * max(run.unit, 1.0):
            run.bound = -math.inf
            self._give_up("the global solver's bound contradicts a verified point, so it is discarded")

    def _give_up(self, reason: str) -> None:
        self.stuck, self._run.termination = True, reason

    def _examine(self, program: Program, answer: Solution) -> bool:
        """Settles the master's points and cuts off those that are not bilevel feasible. True if a cut was added."""
        run, before = self._run, self._cuts
        vectors = [] if answer.point is None else [answer.point, *answer.others[: 3 * self._needs_cuts]]
        for rank, vector in enumerate(vectors):
            point = run.responder.admissible(program.unpack(vector))
            if run.budget.over or run.objective(point) >= run.value + 1e-7 * run.unit:
                continue
            run.settle(point)
            if rank == 0 and not self._form.has_integer_follower:
                exact = run.responder.polished(point) or point
                run.finish(exact)
            if self._open_below and run.referee.verify(point, 0.0).feasible and find_ray(run, point):
                break
            if self._needs_cuts and run.objective(point) < run.value and not run.budget.spent:
                self._cut(point)
            if rank == 0 and self._cuts > before and not self._form.has_integer_follower:
                self._look_ahead(point)
        return self._cuts > before

    def _look_ahead(self, point: Point) -> None:
        """The master's points near a jump of the response come from its wrong side, so this tries just beyond."""
        x = self._form.leader.symbol
        previous, self._previous = self._previous, point[x]
        if previous is not None:
            for stride in (1.0, 5.0):
                self._run.settle(point | {x: point[x] + stride * (point[x] - previous)}, ties=False)

    def _cut(self, point: Point) -> None:
        run = self._run
        for index, (level, follower) in enumerate(zip(self._form.followers, run.referee.followers, strict=True)):
            response = follower.solve(point, run.budget, run.patience or 0.0)
            if response.outcome == Outcome.UNBOUNDED and response.proved:
                if level.tape.total_degrees().max() <= 1 and not level.cones and run.incumbent is None:
                    # A linear follower's direction of descent does not depend on x.
                    run.infeasible, run.termination = True, f"the {level.name} is unbounded wherever it is feasible"
            elif response.point and response.value < level.tape(point)[0]:
                if index not in self._rules:
                    self._rules[index] = Rules(self._form, level, self._boxes, run.workspace.nlp)
                for cut in self._rules[index].cuts(point, response.point[level.symbol], run.budget):
                    self._blocks += cut.blocks(self._boxes)
                    self._cuts += 1

    def _declare_infeasible(self) -> None:
        run = self._run
        run.incumbent = None  # If there is one, it was never proved feasible.
        program = replace(high_point(self._form), objective=lift(0.0))
        answer = Solver(program, "scip").solve(tolerance=_TOLERANCE, **run.budget.verifying(10.0))
        run.infeasible = True
        run.termination = {
            Outcome.INFEASIBLE: "the constraints of the levels conflict, even if the followers need not be optimal",
            Outcome.SOLVED: "the constraints can all be met, but never with an optimal response of the followers",
        }.get(answer.outcome, "no point is bilevel feasible")
        run.log("global", note="infeasible")

    def _report(self, bound: float) -> None:
        run = self._run
        now, gap = run.budget.elapsed, run.gap_to(max(bound, run.bound))
        if now < self._midway and gap < math.inf:
            self._earlier = now, gap
        elif now > self._trial_ends:
            self._trial_ends = math.inf
            pace = (self._earlier[1] - gap) / (now - self._earlier[0]) if self._earlier else 0.0
            if run.value < math.inf and gap - pace * run.budget.remaining > _PROMISE:
                self._give_up("a proof is out of reach in the time given")
        if run.budget.elapsed > self._reported + _REPORT_SECONDS:
            self._reported, kept = run.budget.elapsed, run.bound
            run.bound = max(kept, bound)
            run.log("global", note="branching")
            run.bound = kept


def _far_below(value: float) -> float:
    """Negative, unless the value is infinite."""
    return value - 10 * (1 + abs(value)) if value < math.inf else value
