"""What a solve returns: the status, the value and the bound, and the reports that are computed on request."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bilevel_dsl.certify.qualifications import Qualifications, qualifications
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.display import Displayed
from bilevel_dsl.errors import ModelError
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level import ties
from bilevel_dsl.lower_level.responses import Followers
from bilevel_dsl.presolve.scaling import Scaled
from bilevel_dsl.reformulations import mpec
from bilevel_dsl.reformulations.parts import continuous
from bilevel_dsl.solving.clock import Clock
from bilevel_dsl.solving.history import Iteration
from bilevel_dsl.verification.gate import NOTHING, Evidence, Status
from bilevel_dsl.verification.points import Verification
from bilevel_dsl.workspace import Workspace

_REPORTED_SIZE, _LISTED = 300, 8
# An entry below this share of its array's largest is a solver's rounding.
_ZERO = 1e-10


@dataclass(frozen=True, repr=False, eq=False)
class Result(Displayed):
    """`value` is the leader's objective at the point, and `bound` a proved limit on the optimum (infinite if none).

    `work` is what the solve spent, in units of about a second of a free core.
    `reformulation` names the one that was solved, and `backend` its local solver. Both are None if none was.
    `ray` is set for `unbounded`: each variable's direction, by name, along which the point stays bilevel feasible.
    """

    status: Status
    value: float | None
    bound: float
    gap: float
    verification: Verification | None
    history: tuple[Iteration, ...]
    termination: str
    seconds: float
    work: float = field(default=0.0, kw_only=True)
    reformulation: str | None = field(default=None, kw_only=True)
    backend: str | None = field(default=None, kw_only=True)
    ray: Mapping[str, Array] | None
    _solved: tuple[Workspace, Point | None] | None
    """The presolved model, and the point in its scaled form. None if the time ended before it was compiled."""
    _is_optimistic: bool = True
    """False for a pessimistic or a three-level problem, to which MPEC's conditions do not apply."""
    _written: tuple[StandardForm, Point | None] | None = None
    """The model as written and the point there, if presolve has changed it."""

    @cached_property
    def _view(self) -> tuple[Workspace, Point | None]:
        """Reports and pictures are of the model as written, unless that cannot be analysed without presolve."""
        if self._solved is None:
            raise ModelError("This solve ended before the model was compiled. Solve again with a longer time_limit.")
        if self._written is None:
            return self._solved
        form, point = self._written
        try:
            workspace = Workspace.prepare(form, None)
        except ModelError:
            return self._solved
        return workspace, point and workspace.scaled.convert(point)

    @property
    def _workspace(self) -> Workspace:
        return self._view[0]

    @property
    def _point(self) -> Point | None:
        return self._view[1] if self._solved else None

    @cached_property
    def qualifications(self) -> tuple[Qualifications, ...]:
        """Each follower's constraint qualifications at the point."""
        if self._point is None:
            return ()
        followers = zip(self._workspace.form.followers, self._workspace.analysis.proofs, strict=True)
        return tuple(qualifications(level, proof, self._point) for level, proof in followers)

    @cached_property
    def stationarity(self) -> str | None:
        """The strongest of "S", "M", "C" and "W" stationarity for MPEC at the point, or None."""
        if self._point is None or self._workspace.form.has_integers or not self._is_optimistic:
            return None
        program = continuous(mpec(self._workspace.form))
        try:
            return program.stationarity(program.pack(self._point), tolerance=1e-5)
        except ModelError:
            return None

    @cached_property
    def pessimistic_value(self) -> float | None:
        """The leader's objective at this x under the worst optimal response, or None if that is no convex problem."""
        if self._point is None or not self._is_optimistic:
            return self.value
        workspace = self._workspace.emptied()
        followers = Followers(workspace, Deadline())
        if followers.leaves_no_choice(self._point):
            return self.value
        worst = ties.pessimistic_value(workspace, self._point, followers.polished)
        return None if worst is None else self._workspace.scaled.value(worst)

    def __str__(self) -> str:
        lines = {"ended": f"{self.termination}, after {self.seconds:.2f} s"}
        if self.reformulation:
            lines["reformulation"] = f"{self.reformulation.upper()}, solved by {self.backend}"
        if math.isfinite(self.bound):
            lines["bound"] = f"{self.bound:.8g}" + (f" (gap {self.gap:.2g})" if math.isfinite(self.gap) else "")
        if self._solved and self.verification:
            solved, point = self._solved
            form, values = self._written or (solved.form, point and solved.scaled.restore(point))
            assert values
            check = self.verification
            lines["checked"] = f"violation {max(check.violations.values()):.1g}, follower gap {check.follower_gap:.1g}"
            shown = [level for level in form.levels if level.visible]
            lines |= {level.name: _listed(level.named(values[level.symbol])) for level in shown[: _LISTED + 1]}
            if len(shown) > _LISTED + 1:
                lines["..."] = f"and {len(shown) - _LISTED - 1} more followers"
            if self.ray:
                lines["ray"] = _listed(self.ray)
            elif (
                sum(level.symbol.size + level.u.size for level in form.levels) <= _REPORTED_SIZE
                and not form.has_integers
                and self._is_optimistic
            ):
                lines["at this point"] = "; ".join(list(dict.fromkeys(map(str, self.qualifications)))[:_LISTED])
                lines["stationarity"] = self.stationarity or "not shown"
                worst = self.pessimistic_value
                if (
                    worst is not None
                    and self.value is not None
                    and not math.isclose(worst, self.value, rel_tol=1e-5, abs_tol=1e-5)
                ):
                    lines["worst tie"] = f"{worst:.8g}"
        title = str(self.status) if self.value is None or self.ray else f"{self.status}: {self.value:.8g}"
        return "\n".join([title, *(f"  {name:<15}{text}" for name, text in lines.items())])


def verdict(evidence: Evidence, scaled: Scaled, gap_tolerance: float, termination: str) -> dict[str, Any]:
    """The fields of a result that the gate decides. `termination` is used unless the point is optimal."""
    status, value = evidence.status(gap_tolerance), evidence.value if evidence.has_point else math.inf
    shown, bound = scaled.value(value), scaled.value(min(evidence.bound, value))
    if status == Status.OPTIMAL:
        termination = "proved optimal"
        if abs(shown - bound) > gap_tolerance * abs(shown):
            termination += f" within an absolute gap of {abs(shown - bound):.2g}, since the value is near zero"
    figures = {"value": shown if evidence.has_point else None, "bound": bound, "gap": evidence.gap}
    return {"status": status, "termination": termination, **figures}


def uncompiled(sense: int, clock: Clock) -> Result:
    """Of a solve whose time ended before the model was compiled."""
    termination = f"{clock.reason} while compiling; problem.explain() compiles ahead, and solve() reuses that work"
    return Result(NOTHING.status(), None, -sense * math.inf, math.inf, None, (), termination, clock.elapsed, None, None)


def _short(value: Array) -> str:
    """A long array that is mostly zero is shown by its nonzeros."""
    nonzeros = np.argwhere(np.abs(value) > _ZERO * np.abs(value).max(initial=0.0))
    if value.size > _LISTED and 2 * len(nonzeros) <= value.size:
        entries = [f"[{','.join(map(str, at))}] {value[tuple(at)]:.6g}" for at in nonzeros[:_LISTED]]
        listed = ", ".join(entries + ["..."] * (len(nonzeros) > _LISTED))
        return f"{len(nonzeros)} of {value.size} nonzero" + f" ({listed})" * bool(entries)
    return np.array2string(
        value.ravel() if value.ndim else value,
        formatter={"float_kind": lambda v: f"{v if abs(v) > 1e-14 else 0.0:.6g}"},
        threshold=_LISTED,
        max_line_width=200,
    )


def _listed(values: Mapping[str, Array]) -> str:
    return ", ".join(
        [f"{name} = {_short(value)}" for name, value in list(values.items())[:_LISTED]]
        + ["..."] * (len(values) > _LISTED)
    )
