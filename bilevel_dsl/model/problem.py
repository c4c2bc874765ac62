"""A bilevel program, and everything that can be asked of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_dsl import reformulations
from bilevel_dsl.certify.certificate import Analysis, Certificate, analyse, certify
from bilevel_dsl.compiler.lowering import Lowered, lower
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.errors import ModelError, OptionError
from bilevel_dsl.formats.files import PathLike, write_instance
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.model.levels import Follower, Leader
from bilevel_dsl.model.linear import to_instance
from bilevel_dsl.model.ownership import check_ownership
from bilevel_dsl.model.values import Values
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.options import Options, choose
from bilevel_dsl.solving.result import Result
from bilevel_dsl.solving.solve import solve
from bilevel_dsl.structure.workspace import Workspace
from bilevel_dsl.verification.points import Verification, verify_values


class Problem:
    """A leader and one or more followers. Ties among a follower's responses go the leader's way."""

    def __init__(self, leader: Leader, *followers: Follower) -> None:
        if not isinstance(leader, Leader) or not followers or not all(isinstance(f, Follower) for f in followers):
            given = ", ".join(type(level).__name__ for level in (leader, *followers))
            raise ModelError(
                f"Write Problem(leader, follower, ...) with a Leader and one or more Followers, not ({given})."
            )
        self._leader, self._followers = leader, followers
        check_ownership(leader, followers)
        self._lowered: Lowered | None = None
        self._workspace: Workspace | None = None
        self._analysis: Analysis | None = None
        self._certificate: Certificate | None = None
        self._last: tuple[Options, Point, Point] | None = None

    @property
    def leader(self) -> Leader:
        return self._leader

    @property
    def followers(self) -> tuple[Follower, ...]:
        return self._followers

    def __repr__(self) -> str:
        return f"Problem({', '.join(map(repr, (self._leader, *self._followers)))})"

    def certify(self) -> Certificate:
        """Whether the followers meet the assumption behind the Wolfe reformulation: a proof, or a counterexample."""
        form = self._form()
        self._certificate = self._certificate or certify(form, self._analysed(form))
        return self._certificate

    def compile(self, reformulation: str = "wdp", *, confine: bool = True) -> Program:
        """The single-level program: "wdp", "mpec" or "mdp".

        `confine` keeps the dual copy z where the certificate holds; without it the program is the paper's own.
        """
        choose("reformulation", reformulation, reformulations.NAMES)
        form = self._form()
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

        `method` is "auto", "relaxation", "direct", "search" or "global". The further options are `starts`, `t0`,
        `sigma`, `epsilon_p`, `epsilon_r`, `delta_min`, `gap_tolerance`, `workers` and `executor`.
        """
        named = {"method": method, "reformulation": reformulation, "backend": backend, "time_limit": time_limit}
        parsed = Options.parse({**named, "seed": seed, "verbose": verbose, **options})
        clock = Clock(time_limit)
        workspace, values = self._prepared()
        start = values.read() | workspace.form.parameters
        # A repeated call starts where the first did, not at its answer, and so gives the same answer.
        if self._last and self._last[0] == parsed and _same(self._last[2], start):
            start = self._last[1]
        result, point, has_multipliers = solve(workspace, parsed, clock, start)
        values.write(point, has_multipliers)
        self._last = parsed, start, values.read() | workspace.form.parameters
        return result

    def verify(self, *, tolerance: float = 1e-6) -> Verification:
        """Checks the variables' current values, wherever they came from, by solving each follower again."""
        if isinstance(tolerance, bool) or not isinstance(tolerance, int | float) or not 0 < tolerance < 1:
            raise OptionError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
        workspace, values = self._prepared()
        return verify_values(workspace, values.read(required=True), values.read_multipliers(), tolerance)

    def write(self, path: PathLike) -> None:
        """Writes a linear model to `path`, which ends in .mps or .mps.gz, and the name-based .aux file beside it."""
        form = self._form()
        if any(level.helpers for level in form.levels):
            self._analysed(form)  # Refuses an epigraph form that is not exact.
        write_instance(to_instance(form), path)

    def _form(self) -> StandardForm:
        """The standard form at the parameters' current values. It is lowered once, and what depends on them renewed."""
        if self._lowered is None or not self._lowered.is_current():
            self._lowered = lower(self._leader, self._followers, [follower._stand_ins for follower in self._followers])
            self._workspace = self._analysis = self._certificate = None
        form = self._lowered.form
        current = {symbol: self._lowered.parameter_values() for symbol in form.parameters}
        if not _same(current, form.parameters):
            self._lowered = replace(self._lowered, form=replace(form, parameters=current))
            self._analysis = self._certificate = None
        return self._lowered.form

    def _analysed(self, form: StandardForm) -> Analysis:
        self._analysis = self._analysis or analyse(form)
        return self._analysis

    def _prepared(self) -> tuple[Workspace, Values]:
        form = self._form()
        assert self._lowered is not None
        self._workspace = Workspace.prepare(form, self._workspace)
        return self._workspace, Values(self._lowered, self._leader, self._followers)


def _same(first: Point, second: Point) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[symbol], second[symbol]) for symbol in first)
