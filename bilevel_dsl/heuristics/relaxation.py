"""The relaxation method: local NLP solves of WDP(t), MPEC(t) or MDP(t), as t falls to zero.

Each reformulation lets the followers miss optimality by t; `reformulations/` states them. A step solves the followers
at x, solves the relaxed program from that response, and sets t to max(sigma t, delta_min). The variables must be
continuous and the functions smooth. The last iterate is only nearly feasible, so an exact solve on its face follows.
The direct method is one solve at t = 0.

Source: Algorithm 1 of Li, Lin, Zhang and Zhu, "A novel approach for bilevel programs based on Wolfe duality". As it is
printed there, every step starts from the first x. Here each starts from the x of the step before.
"""

import numpy as np

from bilevel_dsl.heuristics.starts import starting_point
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Array, Box, Point, join, stack
from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.ir.tape import Tape
from bilevel_dsl.ir.tolerances import FAR
from bilevel_dsl.methods.contract import (
    Candidate,
    Context,
    Method,
    Proposals,
    Step,
    needs_continuous,
    needs_vector_cones,
)
from bilevel_dsl.methods.face_walk import optimise_on_face
from bilevel_dsl.methods.streaming import Emit, streamed
from bilevel_dsl.reformulations import mdp, relaxed_mpec, wdp
from bilevel_dsl.reformulations.parts import HIDDEN_GAP
from bilevel_dsl.structure.record import Structure
from bilevel_dsl.workspace import Workspace

# In `auto`, the face is tried from this t on; if the relaxed value agrees with it, smaller t would add nothing.
_EAGER_T, _AGREEMENT = 1e-3, 0.02
# From this t on, one iterate is close to the next.
_WARM_T = 1e-2
# A start ends after this many solves in a row that do not converge.
_FAILURES = 3
# Repeated multiplication leaves t a little off the values that it is compared with.
_DRIFT = 1.001
# After a dual copy has run off and hidden a gap, it is held within this many times its size of the response.
_COPY_REACH = 10.0


class _Relaxed:
    """The reformulation, compiled once with t as a parameter."""

    def __init__(self, workspace: Workspace, name: str) -> None:
        form, proofs = workspace.form, workspace.analysis.proofs
        if name == "mpec":
            self._relaxable = relaxed_mpec(form)
        else:
            self._relaxable = wdp(form, proofs, lean=True) if name == "wdp" else mdp(form, proofs)
        program = self._relaxable.program
        self._solver = Solver(program, workspace.nlp)
        self._gaps = Tape(stack(b.expression for b in program.constraints if b.name.endswith("duality gap")))
        self._multipliers = join(program.positions(level.u) for level in form.followers).astype(int)

    def step(self, context: Context, point: Point, t: float, warm: bool) -> Proposals[tuple[Point | None, str]]:
        """The iterate if there is one, and why the solver did not converge if it did not."""
        start, program = self._relaxable.start(point, t), self._solver.program
        upper = program.bounds[1].copy()
        upper[self._multipliers[context.form.slacks(point) > FAR]] = 0.0  # Such a slack would swamp the duality gap.
        settings = {"tolerance": context.options.epsilon_r, "warm": warm}

        def solve(_: Emit, deadline: Deadline) -> Solution:
            def within(bounds: Box) -> Solution:
                answer = self._solver.solve(start, bounds=bounds, **settings, **deadline.settings)
                return self._relaxable.within_bounds(answer)

            answer = within((program.bounds[0], upper))
            return within(self._with_copies_near(start, upper)) if answer.message == HIDDEN_GAP else answer

        answer = yield from streamed(context, solve, abandon=context.workspace.forget)
        if answer.outcome == Outcome.UNBOUNDED:
            return None, "diverged"
        failure = "" if answer.outcome == Outcome.SOLVED else "no convergence"
        if answer.point is None or not np.isfinite(answer.point).all():
            return None, failure
        return start | program.unpack(answer.point), failure

    def _with_copies_near(self, start: Point, upper: Array) -> Box:
        """Bounds that keep each dual copy z from running off. They lose no point at which z = y lies within them."""
        program = self._solver.program
        lower, upper = program.bounds[0].copy(), upper.copy()
        for z, _, _ in self._relaxable.copies:
            places, reach = program.positions(z), _COPY_REACH * (1 + np.abs(start[z]))
            lower[places], upper[places] = np.clip([start[z] - reach, start[z] + reach], lower[places], upper[places])
        return lower, upper

    def gap(self, iterate: Point) -> float:
        return float(self._gaps({**iterate, self._relaxable.t: np.zeros(1)}).max())


def _solve_at(context: Context, point: Point, t: float, warm: bool) -> Proposals[tuple[Point | None, bool]]:
    """Proposes and logs the iterate. Returns it, and whether the solver converged."""
    iterate, failure = yield from _relaxed(context).step(context, point, t, warm)
    if iterate:
        yield Candidate(iterate, ties=False, logged=False)
    yield Step(failure, iterate, t)
    return iterate, not failure


def _relaxed(context: Context) -> _Relaxed:
    name = context.options.reformulation
    return context.workspace.keep(("relaxed", name), lambda: _Relaxed(context.workspace, name))


def _relaxation(context: Context) -> Proposals[None]:
    options, point = context.options, (yield from starting_point(context))
    t, failures, last, warm = options.t0, 0, None, False
    while failures < _FAILURES and not context.deadline.passed:
        iterate, solved = yield from _solve_at(context, point, t, warm)
        failures, warm = 0 if solved else failures + 1, solved and t <= _WARM_T
        if iterate and warm:  # Where the follower has several responses, the iterate's is the optimistic one.
            point = last = iterate
        elif iterate and ((response := context.followers.respond(iterate)) or solved):
            point, last = response or iterate, iterate
        if iterate and solved and options.method == "auto" and t <= _EAGER_T * _DRIFT:
            exact, best = (yield from optimise_on_face(context, iterate)), context.best
            allowed = context.form.objective(iterate) + _AGREEMENT * best.magnitude
            if exact and best.incumbent and best.incumbent.value <= allowed:
                return
        if t <= options.delta_min * _DRIFT or (
            iterate and solved and _relaxed(context).gap(iterate) <= options.epsilon_p
        ):
            break
        t = max(options.sigma * t, options.delta_min)
    yield from _conclude(context, last)


def _direct(context: Context) -> Proposals[None]:
    point = yield from starting_point(context)
    iterate, _ = yield from _solve_at(context, point, 0.0, warm=False)
    yield from _conclude(context, iterate)


def _conclude(context: Context, iterate: Point | None) -> Proposals[None]:
    if iterate:
        if not (yield from optimise_on_face(context, iterate, logged=False)):
            yield Candidate(iterate, logged=False)
        yield Step("exact finish")


def _obstacle(structure: Structure) -> str | None:
    return needs_continuous(structure) or needs_vector_cones(structure)


def _drawback(structure: Structure) -> str | None:
    if structure.nonlinear_conditions is None and structure.has_linear_equivalent:
        return "the face search reaches the same points by linear programs"
    return None


RELAXATION = Method(
    "relaxation",
    "relaxation",
    _obstacle,
    _relaxation,
    title="relaxation of the reformulation",
    drawback=_drawback,
    restarts=True,
)
DIRECT = Method("direct", "direct", _obstacle, _direct, title="direct solve", restarts=True)
