"""`Problem`: a bilevel program, and everything that can be asked of it.

A solve lowers and presolves the model (`compiled.py`), runs the optimistic solver or an algorithm of `levels`, takes
the answer back to the model as written and checks it there, and sets the variables' values (`values.py`).
"""

import math
import warnings
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from bilevel_dsl import reformulations
from bilevel_dsl.certify.certificate import Analysis, Certificate, analyse, certify
from bilevel_dsl.compiler.lowering import lower
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.errors import BilevelWarning, ModelError, OptionError
from bilevel_dsl.formats.files import write_instance
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.levels import min_max_min, pessimistic
from bilevel_dsl.levels.nesting import SUPPORTED
from bilevel_dsl.levels.outer_solve import OuterSolve
from bilevel_dsl.methods.options import Options, check_mip_solver, choose, solvers_of
from bilevel_dsl.model.compiled import Compiled, same
from bilevel_dsl.model.conflict import Conflict, find_conflict
from bilevel_dsl.model.levels import Follower, Leader
from bilevel_dsl.model.linear import to_instance
from bilevel_dsl.model.local_solve import solve_locally
from bilevel_dsl.model.ownership import check_ownership, warn_of_hidden_levels
from bilevel_dsl.model.response import Response, respond
from bilevel_dsl.model.values import Values, clear
from bilevel_dsl.presolve.flat import Setting
from bilevel_dsl.presolve.presolved import Presolved, presolve
from bilevel_dsl.presolve.reductions.parallel_rows import merge_parallel
from bilevel_dsl.presolve.reductions.substitution import replace_defined
from bilevel_dsl.saving import PathLike
from bilevel_dsl.solving import explanation, given_start
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.explanation import Explanation
from bilevel_dsl.solving.history import History
from bilevel_dsl.solving.postsolve import postsolve
from bilevel_dsl.solving.result import Result, uncompiled
from bilevel_dsl.solving.solve import Answer, solve
from bilevel_dsl.solving.strategy import classify
from bilevel_dsl.solving.watching import watched
from bilevel_dsl.structure.record import CURVED
from bilevel_dsl.verification import tolerances
from bilevel_dsl.verification.gate import Status
from bilevel_dsl.verification.points import Verification, verify_values
from bilevel_dsl.verification.written import AsWritten
from bilevel_dsl.workspace import Workspace

_SUBSTITUTED = (
    "This holds once the variables that equations define are substituted, as solve() does. "
    "compile() keeps them, and its program is not certified."
)


class Problem:
    """A leader and one or more followers. Ties among their responses go the leader's way, unless it is `pessimistic`.

    In place of the followers, one `Problem` of a leader and a follower makes three levels.
    """

    def __init__(self, leader: Leader, *followers: "Follower | Problem", pessimistic: bool = False) -> None:
        if not isinstance(pessimistic, bool | np.bool_):
            raise ModelError(f"pessimistic must be True or False, not {pessimistic!r}.")
        self._leader, self._followers, self._pessimistic = leader, followers, bool(pessimistic)
        self._is_nested = any(isinstance(level, Problem) for level in (leader, *followers))
        self._lower_levels = self._inner_levels() if self._is_nested else self._plain_followers()
        check_ownership(leader, self._lower_levels, complete=self._is_nested)
        self._setting = Setting(self._pessimistic, self._is_nested)
        self._compiled = Compiled(leader, self._lower_levels, self._setting)
        self._analysis: tuple[StandardForm, Analysis] | None = None
        self._certificate: tuple[StandardForm, Certificate] | None = None
        self._last: tuple[Options, Point, Point] | None = None

    def _plain_followers(self) -> tuple[Leader | Follower, ...]:
        followers = tuple(level for level in self._followers if isinstance(level, Follower))
        if not isinstance(self._leader, Leader) or not followers or len(followers) < len(self._followers):
            given = ", ".join(type(level).__name__ for level in (self._leader, *self._followers))
            raise ModelError(
                f"Write Problem(leader, follower, ...) with a Leader and one or more Followers, not ({given}). "
                "For three levels, write Problem(first, Problem(second, third))."
            )
        warn_of_hidden_levels(followers)
        return followers

    def _inner_levels(self) -> tuple[Leader | Follower, ...]:
        inner = self._followers[0] if len(self._followers) == 1 else None
        is_plain = (
            isinstance(inner, Problem) and len(inner.followers) == 1 and not (inner._is_nested or inner._pessimistic)
        )
        if not (isinstance(inner, Problem) and is_plain and isinstance(self._leader, Leader)) or self._pessimistic:
            raise ModelError(f"This nesting has too many levels or followers, or is pessimistic. {SUPPORTED}")
        return inner.leader, *inner._lower_levels

    @property
    def leader(self) -> Leader:
        return self._leader

    @property
    def followers(self) -> tuple[Any, ...]:
        """The followers, or for three levels the inner problem."""
        return self._followers

    def __repr__(self) -> str:
        levels = ", ".join(map(repr, (self._leader, *self._followers)))
        return f"Problem({levels}{', pessimistic=True' * self._pessimistic})"

    def certify(self) -> Certificate:
        """Whether the followers meet the assumption behind the Wolfe reformulation: a proof, or a counterexample."""
        form = self._form()
        if self._certificate is None or self._certificate[0] is not form:
            self._certificate = form, self._certified(form)
        return self._certificate[1]

    def _certified(self, form: StandardForm) -> Certificate:
        """Of the model as written, unless that fails and its definitions are why."""

        def of(form: StandardForm) -> Certificate:
            return min_max_min.certificate(form) if self._is_nested else certify(form, self._analysed(form))

        with suppress(ModelError):
            proofs = self._analysed(form).proofs[1 if self._is_nested else 0 :]
            if all("wdp" in proof.justifies for proof in proofs):
                return of(form)
        substituted = presolve(form, self._setting, only=(merge_parallel, replace_defined)).form
        with suppress(ModelError):
            if substituted is not form and (found := of(substituted)).verdict == "certified":
                return replace(found, _remark=_SUBSTITUTED)
        return of(form)

    def explain(self, *, mip_solver: str = "auto") -> Explanation:
        """What kind of model this is, which methods `solve()` will run, and what keeps each other one out."""
        check_mip_solver(mip_solver)
        workspace, presolved, _ = self._prepared()
        if self._is_nested:
            title, sections = min_max_min.explain(workspace)
        elif self._has_ties(workspace):
            title, sections = pessimistic.explain(workspace)
        else:
            name, sections = explanation.methods(workspace.structure)
            title = f"A bilevel problem of the class {name}"
            if self._pessimistic:
                title += "; the response is provably unique, so pessimism changes nothing"
        sections.append(explanation.solvers(workspace.structure, mip_solver))
        return Explanation(title, (*explanation.presolving(presolved, not self._is_nested), *sections))

    def compile(self, reformulation: str = "wdp", *, confine: bool = True) -> Program:
        """The single-level program: "wdp", "mpec" or "mdp". It warns if the certificate does not justify that one.

        `confine` keeps the dual copy z where the certificate holds; without it the program is the paper's own.
        """
        choose("reformulation", reformulation, reformulations.NAMES)
        form = self._optimistic_form("compile()")
        for level in form.followers:
            if level.variables.integer.any():
                name = level.symbol.label(int(level.variables.integer.argmax()))
                raise ModelError(
                    f"The follower's variable {name} is integer, so it has no dual. Use solve(), which needs none."
                )
        analysis, relaxed = self._analysed(form), partial(reformulations.relaxed_mpec, form)
        if why := analysis.why_not(reformulation):
            warnings.warn(f"{why} See problem.certify().", BilevelWarning, stacklevel=2)
        if reformulation == "mpec":
            program = reformulations.mpec(form)
        else:
            build = reformulations.wdp if reformulation == "wdp" else reformulations.mdp
            relaxable = build(form, analysis.proofs if confine else [None] * len(analysis.proofs))
            program, relaxed = relaxable.program, partial(copy, relaxable)
        return replace(program, _maximises=form.leader.sense < 0, _local_solve=partial(solve_locally, relaxed))

    def solve(
        self,
        *,
        method: str = "auto",
        reformulation: str = "auto",
        backend: str = "auto",
        time_limit: float | None = None,
        seed: int = 0,
        verbose: bool = False,
        **options: Any,
    ) -> Result:
        """Solves, verifies, and sets each variable's `.value` and each follower constraint's `.dual_value`.

        `method` is "auto", "descent", "relaxation", "direct", "search" or "global". A `reformulation` or a `backend`
        that is named is used under "auto" too. The further options are `work_limit`, `mip_solver`, `solver_options`,
        `progress`, `presolve`, `starts`, `t0`, `sigma`, `epsilon_p`, `epsilon_r`, `delta_min`, `gap_tolerance`,
        `workers` and `executor`.
        """
        named = {"method": method, "reformulation": reformulation, "backend": backend, "time_limit": time_limit}
        parsed = Options.parse({**named, "seed": seed, "verbose": verbose, **options})
        with (
            work.metered_apart(),
            watched(parsed.verbose, parsed.progress, time_limit),
            solvers_of(parsed),
        ):
            return self._solve(parsed, Clock(time_limit, parsed.work_limit))

    def _solve(self, parsed: Options, clock: Clock) -> Result:
        is_classified = False
        with clock.stopping():
            with work.metered_apart():  # An earlier call may have done this, so `solve` charges it by size instead.
                workspace, presolved, values = self._prepared(parsed.presolve)
            if not (clock.is_part or self._has_new_parameters(workspace)):
                workspace.reset()
            if not self._is_nested:  # The analysis behind these is part of compiling, and may run out of time too.
                classify(workspace.structure)
                self._has_ties(workspace)
            is_classified = True
        if not is_classified:
            clear([self._leader], self._lower_levels)
            return uncompiled(-1 if isinstance(self._leader.objective, cp.Maximize) else 1, clock)
        start = values.read() | workspace.form.parameters
        # A repeated call starts where the first did, not at its answer, and so gives the same answer.
        if self._last and self._last[0] == parsed and same(self._last[2], start):
            start = self._last[1]
        found = self._run(workspace, parsed, clock, presolved.convert(start))
        answer = postsolve(presolved, found, parsed.gap_tolerance)
        if answer is None:
            return self._solve(replace(parsed, presolve=False), clock)
        with work.metered_apart():  # A repeated call has the last answer as its values, and must do the same work.
            is_start_better = values.are_all_given and given_start.may_beat(presolved, values.read(), answer.result)
        if is_start_better:
            check, point = self._verified(parsed.presolve, tolerances.AS_WRITTEN, clock.extended(), polishes=True)
            answer = given_start.kept(presolved, point, check, answer, parsed.gap_tolerance)
        values.write(answer.point, answer.has_multipliers)
        self._last = parsed, start, values.read() | workspace.form.parameters
        return replace(answer.result, seconds=clock.elapsed, work=clock.work)

    def _has_new_parameters(self, workspace: Workspace) -> bool:
        """A sweep over parameters keeps its warm solvers from one solve to the next."""
        last, parameters = self._last[2] if self._last else {}, workspace.form.parameters
        return any(symbol in last and not np.array_equal(last[symbol], value) for symbol, value in parameters.items())

    def _run(
        self, workspace: Workspace, options: Options, clock: Clock, start: Point, any_point: bool = False
    ) -> Answer:
        """Runs the algorithm for this kind of model. With `any_point`, an optimistic solve ends at its first point."""
        if self._is_nested or self._has_ties(workspace):
            algorithm = min_max_min if self._is_nested else pessimistic
            return algorithm.solve(OuterSolve(workspace, options, clock, History()), start)
        return solve(workspace, options, clock, start, math.isfinite if any_point else None)

    def respond(self, time_limit: float | None = None) -> Response:
        """Solves the followers at the leader's `.value`s, and sets their `.value`s and `.dual_value`s.

        Ties go as in `solve()`. The leader's values stay as they are.
        """
        if self._is_nested:
            raise ModelError(
                "respond() takes two levels. For three, fix the first level's variables by constraints, and solve()."
            )
        clock = Clock(Options.parse({"time_limit": time_limit}).time_limit)
        return respond(self._compiled, self._leader, self._lower_levels, self._pessimistic, clock)

    def verify(self, *, tolerance: float = 1e-6) -> Verification:
        """Checks the variables' current values, wherever they came from, by solving each follower again."""
        if isinstance(tolerance, bool) or not isinstance(tolerance, int | float) or not 0 < tolerance < 1:
            raise OptionError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
        check = self._verified(True, tolerance, Clock(None))[0]
        if not check.feasible:  # By how much it fails is measured as written, where that is as easy.
            with suppress(ModelError):
                if self._prepared(False)[0].structure.is_convex and not self._is_nested:
                    return replace(self._verified(False, tolerance, Clock(None))[0], feasible=False)
        return check

    def _verified(
        self, presolves: bool, tolerance: float, clock: Clock, polishes: bool = False
    ) -> tuple[Verification, Point]:
        """Also returns the variables' values as a point of the model as written."""
        workspace, presolved, values = self._prepared(presolves)
        given = values.read(required=True)
        # Only a curved follower's values are inexact enough to be replaced by the exact point next to them.
        polishes = polishes and not self._is_nested and any(kind in CURVED for kind in workspace.structure.kinds)
        if self._is_nested:
            point = presolved.convert(given)
            check = min_max_min.verify(OuterSolve(workspace, Options(), clock, History()), point, tolerance)
            point = workspace.scaled.original.tighten(point)
        else:
            check, point = verify_values(
                workspace, presolved.convert(given | values.read_multipliers()), tolerance, clock.verifying, polishes
            )
            if self._has_ties(workspace):
                check = pessimistic.verify(workspace, point, check, tolerance, clock.verifying)
        if presolved.form is presolved.original:
            return check, point
        restored, original = presolved.restore(point), presolved.original
        given = original.tighten(restored if polishes else given | {s: restored[s] for s in original.multipliers})
        return AsWritten(presolved, workspace).judged(given, restored, check, tolerance), given

    def conflict(self, time_limit: float | None = None) -> Conflict | None:
        """Constraints and bounds that cannot hold together, and are all needed. None if it is not infeasible."""
        options, levels = Options.parse({"time_limit": time_limit}), self._lower_levels
        check_ownership(self._leader, levels)
        # The search drops bounds, so no domain may rest on one.
        lowered = lower(
            self._leader, levels, [level._stand_ins for level in levels], self._is_nested, keeps_domains=True
        )

        def status(form: StandardForm, clock: Clock) -> Status:
            workspace = self._compiled.variant(form)
            start = workspace.scaled.original.origin()
            return self._run(workspace, options, clock, start, any_point=True).result.status

        return find_conflict(lowered, (self._leader, *levels), status, Clock(time_limit))

    def write(self, path: PathLike) -> None:
        """Writes a linear model to `path`, which ends in .mps or .mps.gz, and the name-based .aux file beside it."""
        form = self._optimistic_form("write()")
        if any(level.auxiliaries for level in form.levels):
            self._analysed(form)  # Refuses an epigraph form that is not exact.
        write_instance(to_instance(form), path)

    def _objective(self) -> float:
        """The leader's at the current values, to be minimised, as the compiled model evaluates it."""
        _, presolved, values = self._prepared()
        form, multipliers = presolved.original, values.read_multipliers()
        known = {symbol: np.nan_to_num(entries) for symbol, entries in multipliers.items()}
        return form.objective(form.tighten(values.read() | known | form.parameters))

    def _has_ties(self, workspace: Workspace) -> bool:
        """Whether pessimism makes a difference, or may."""
        return self._pessimistic and not workspace.structure.has_no_ties

    def _optimistic_form(self, call: str) -> StandardForm:
        if self._is_nested or self._pessimistic:
            kind = "three levels" if self._is_nested else "pessimistic=True"
            raise ModelError(f"{call} gives one optimistic bilevel program, which cannot hold {kind}. Use solve().")
        return self._form()

    def _form(self) -> StandardForm:
        """The standard form as written, at the parameters' current values."""
        return self._compiled.as_written().form

    def _analysed(self, form: StandardForm) -> Analysis:
        if self._analysis is None or self._analysis[0] is not form:
            self._analysis = form, analyse(form)
        return self._analysis[1]

    def _prepared(self, presolves: bool = True) -> tuple[Workspace, Presolved, Values]:
        workspace, presolved, lowered = self._compiled.prepared(presolves)
        return workspace, presolved, Values(lowered, self._leader, self._lower_levels)
