"""A bilevel program, and everything that can be asked of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_dsl import reformulations
from bilevel_dsl.certify.certificate import Analysis, Certificate, analyse, certify
from bilevel_dsl.compiler.lowering import Lowered, lower, wrong_sided
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.errors import ModelError, OptionError
from bilevel_dsl.formats.files import PathLike, write_instance
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.levels import min_max_min, pessimistic
from bilevel_dsl.levels.nesting import SUPPORTED
from bilevel_dsl.levels.session import Session
from bilevel_dsl.methods.options import Options, choose
from bilevel_dsl.model.levels import Follower, Leader
from bilevel_dsl.model.linear import to_instance
from bilevel_dsl.model.ownership import check_ownership, warn_of_hidden_levels
from bilevel_dsl.model.values import Values
from bilevel_dsl.solving import explanation
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.explanation import Explanation
from bilevel_dsl.solving.history import History
from bilevel_dsl.solving.result import Result
from bilevel_dsl.solving.solve import solve
from bilevel_dsl.solving.watching import watched
from bilevel_dsl.verification.points import Verification, verify_values
from bilevel_dsl.workspace import Workspace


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
        self._lowered: Lowered | None = None
        self._workspace: Workspace | None = None
        self._analysis: Analysis | None = None
        self._certificate: Certificate | None = None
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
        if self._is_nested:
            return min_max_min.certificate(form)
        self._certificate = self._certificate or certify(form, self._analysed(form))
        return self._certificate

    def explain(self) -> Explanation:
        """What kind of model this is, which methods `solve()` will run, and what keeps each other one out."""
        workspace = self._prepared()[0]
        if self._is_nested:
            title, sections = min_max_min.explain(workspace)
        elif self._has_ties(workspace):
            title, sections = pessimistic.explain(workspace)
        else:
            name, sections = explanation.methods(workspace.structure)
            title = f"A bilevel problem of the class {name}"
            if self._pessimistic:
                title += "; the response is provably unique, so pessimism changes nothing"
        return Explanation(title, (("Size", explanation.sizes(self._form(), not self._is_nested)), *sections))

    def compile(self, reformulation: str = "wdp", *, confine: bool = True) -> Program:
        """The single-level program: "wdp", "mpec" or "mdp".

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
        proofs = self._analysed(form).proofs
        if reformulation == "mpec":
            return reformulations.mpec(form)
        build = reformulations.wdp if reformulation == "wdp" else reformulations.mdp
        return build(form, proofs if confine else [None] * len(proofs)).program

    def solve(
        self,
        *,
        method: str = "auto",
        reformulation: str = "wdp",
        backend: str = "auto",
        time_limit: float | None = None,
        seed: int = 0,
        verbose: bool = False,
        **options: Any,
    ) -> Result:
        """Solves, verifies, and sets each variable's `.value` and each follower constraint's `.dual_value`.

        `method` is "auto", "descent", "relaxation", "direct", "search" or "global". The further options are
        `progress`, `starts`, `t0`, `sigma`, `epsilon_p`, `epsilon_r`, `delta_min`, `gap_tolerance`,
        `workers` and `executor`.
        """
        named = {"method": method, "reformulation": reformulation, "backend": backend, "time_limit": time_limit}
        parsed = Options.parse({**named, "seed": seed, "verbose": verbose, **options})
        clock = Clock(time_limit)
        with watched(parsed.verbose, parsed.progress, time_limit):
            return self._solve(parsed, clock)

    def _solve(self, parsed: Options, clock: Clock) -> Result:
        workspace, values = self._prepared()
        start = values.read() | workspace.form.parameters
        # A repeated call starts where the first did, not at its answer, and so gives the same answer.
        if self._last and self._last[0] == parsed and _same(self._last[2], start):
            start = self._last[1]
        if self._is_nested or self._has_ties(workspace):
            session = Session(workspace, parsed, clock, History())
            answer = (min_max_min if self._is_nested else pessimistic).solve(session, start)
        else:
            answer = solve(workspace, parsed, clock, start)
        values.write(answer.point, answer.has_multipliers)
        self._last = parsed, start, values.read() | workspace.form.parameters
        return answer.result

    def verify(self, *, tolerance: float = 1e-6) -> Verification:
        """Checks the variables' current values, wherever they came from, by solving each follower again."""
        if isinstance(tolerance, bool) or not isinstance(tolerance, int | float) or not 0 < tolerance < 1:
            raise OptionError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
        workspace, values = self._prepared()
        point = values.read(required=True)
        if self._is_nested:
            return min_max_min.verify(Session(workspace, Options(), Clock(None), History()), point, tolerance)
        check = verify_values(workspace, point, values.read_multipliers(), tolerance)
        return pessimistic.verify(workspace, point, check, tolerance) if self._has_ties(workspace) else check

    def write(self, path: PathLike) -> None:
        """Writes a linear model to `path`, which ends in .mps or .mps.gz, and the name-based .aux file beside it."""
        form = self._optimistic_form("write()")
        if any(level.helpers for level in form.levels):
            self._analysed(form)  # Refuses an epigraph form that is not exact.
        write_instance(to_instance(form), path)

    def _has_ties(self, workspace: Workspace) -> bool:
        """Whether pessimism makes a difference, or may."""
        return self._pessimistic and not workspace.structure.has_no_ties

    def _optimistic_form(self, call: str) -> StandardForm:
        if self._is_nested or self._pessimistic:
            kind = "three levels" if self._is_nested else "pessimistic=True"
            raise ModelError(f"{call} gives one optimistic bilevel program, which cannot hold {kind}. Use solve().")
        return self._form()

    def _form(self) -> StandardForm:
        """The standard form at the parameters' current values. It is lowered once, and what depends on them renewed."""
        if self._lowered is None or not self._lowered.is_current():
            levels = self._lower_levels
            check_ownership(self._leader, levels)
            self._lowered = lower(self._leader, levels, [level._stand_ins for level in levels], self._is_nested)
            self._workspace = self._analysis = self._certificate = None
        form = self._lowered.form
        current = {symbol: self._lowered.parameter_values() for symbol in form.parameters}
        if not _same(current, form.parameters):
            self._lowered = replace(self._lowered, form=replace(form, parameters=current))
            self._analysis = self._certificate = None
            if wrong_sided(self._lowered.form):  # A parameter has changed its sign.
                self._lowered = None
                return self._form()
        return self._lowered.form

    def _analysed(self, form: StandardForm) -> Analysis:
        self._analysis = self._analysis or analyse(form)
        return self._analysis

    def _prepared(self) -> tuple[Workspace, Values]:
        form = self._form()
        assert self._lowered is not None
        self._workspace = Workspace.prepare(form, self._workspace)
        return self._workspace, Values(self._lowered, self._leader, self._lower_levels)


def _same(first: Point, second: Point) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[symbol], second[symbol]) for symbol in first)
