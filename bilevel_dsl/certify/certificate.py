"""The verdict on the assumption behind the Wolfe reformulation: each follower's Lagrangian is pseudoconvex in y.

`ladder` tries to prove it, and `witness` to refute it. If neither succeeds, the verdict is "unknown".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bilevel_dsl.certify.ladder import Proof, Reason, prove_convexity
from bilevel_dsl.certify.witness import Witness, find_witness
from bilevel_dsl.compiler.exactness import check_exact
from bilevel_dsl.compiler.propagation import implied_boxes
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.display import Displayed
from bilevel_dsl.ir.intervals import Boxes

_LISTED = 12
_FINDINGS = {
    "certified": "the Lagrangian is pseudoconvex, so WDP, MPEC and MDP are justified.",
    "refuted": "the Lagrangian is not pseudoconvex, so WDP is not justified.",
    "unknown": "the Lagrangian is not proved pseudoconvex, so WDP is not justified. No counterexample was found.",
}


@dataclass(frozen=True, repr=False)
class Certificate(Displayed):
    """Whether each follower's Lagrangian is pseudoconvex in its own variables, for every x and all multipliers.

    `verdict` is "certified", "refuted" (then `witness` shows why) or "unknown". `justifies` names the
    reformulations whose feasible points are proved bilevel feasible. `affine_constraints` says that every
    follower's constraints are affine in its variables, so that multipliers exist at every x.
    """

    verdict: str
    justifies: frozenset[str]
    reasons: tuple[Reason, ...]
    witness: Witness | None
    affine_constraints: bool
    _confinement: tuple[str, ...]
    _remark: str = ""

    def __str__(self) -> str:
        lines = [f"{self.verdict}: {_FINDINGS[self.verdict]}"]
        if self.verdict != "certified":
            lines.append(_what_holds(self.justifies))
        by_follower: dict[str, list[Reason]] = {}
        for reason in self.reasons:
            by_follower.setdefault(reason.follower, []).append(reason)
        alike: dict[tuple[str, ...], list[str]] = {}
        for follower, reasons in by_follower.items():
            alike.setdefault(_described(reasons), []).append(follower)
        for described, followers in alike.items():
            lines += [f"{_grouped(followers)}:", *described]
        if self._remark:
            lines.append(self._remark)
        if self._confinement and self.justifies:
            lines.append(f"The dual copy z is confined to {', '.join(self._confinement)}.")
        if self.justifies:
            lines.append(
                "The constraints are affine in the follower's variables, so multipliers exist at every x."
                if self.affine_constraints
                else "Some constraints are not affine: a reformulation misses any x at which no multipliers exist."
            )
        return "\n".join([*lines, *([str(self.witness)] if self.witness else [])])


@dataclass(frozen=True)
class Analysis:
    """What is proved of a form at its parameters' current values."""

    boxes: Boxes
    proofs: tuple[Proof, ...]

    @property
    def justifies(self) -> frozenset[str]:
        return frozenset.intersection(*(proof.justifies for proof in self.proofs))

    def why_not(self, reformulation: str) -> str | None:
        """What is not proved for a reformulation, and which others still hold. None if it is justified."""
        if reformulation in self.justifies:
            return None
        reasons = [reason for proof in self.proofs if reformulation not in proof.justifies for reason in proof.reasons]
        if failed := next((reason for reason in reasons if reason.rung is None), None):
            missing = f"convexity is not proved ({failed.follower}, {failed.function}: {failed.detail})"
        else:
            weak = next(reason for reason in reasons if reason.rung == "pseudoconvex")
            missing = (
                f"the Lagrangian is not proved pseudoconvex ({weak.follower}, {weak.function}: "
                "pseudoconvex, but adding multiples of the constraints can destroy that)"
            )
        return f"{reformulation.upper()} is not justified, since {missing}. {_what_holds(self.justifies)}"


def analyse(form: StandardForm) -> Analysis:
    fixed = form.fixed
    boxes = implied_boxes(fixed) | {symbol: (value, value) for symbol, value in form.parameters.items()}
    for level in fixed.levels:
        check_exact(level, boxes)
    return Analysis(boxes, tuple(prove_convexity(level, boxes) for level in fixed.followers))


def certify(form: StandardForm, analysis: Analysis, chosen: slice = slice(None)) -> Certificate:
    """Of the chosen followers."""
    form, analysis = form.fixed, replace(analysis, proofs=analysis.proofs[chosen])
    pairs = list(zip(form.followers[chosen], analysis.proofs, strict=True))
    doubtful = [level for level, proof in pairs if "wdp" not in proof.justifies]
    witness = next(filter(None, (find_witness(form, level, analysis.boxes) for level in doubtful)), None)
    return Certificate(
        verdict="refuted" if witness else "unknown" if doubtful else "certified",
        justifies=analysis.justifies,
        reasons=tuple(reason for proof in analysis.proofs for reason in proof.reasons),
        witness=witness,
        affine_constraints=all(level.is_polyhedral for level, _ in pairs),
        _confinement=_abridged(
            [
                f"{level.symbol.label(i)} {relation} {side[i]:.6g}"
                for level, proof in pairs
                for side, relation in zip(proof.box, (">=", "<="), strict=True)
                for i in np.flatnonzero(np.isfinite(side[: level.visible]))[: _LISTED + 1]
            ]
        ),
    )


def _what_holds(justifies: frozenset[str]) -> str:
    """Where WDP is not justified. MPEC and MDP have the same premises."""
    if justifies:
        return "MPEC and MDP are still justified: they need only a pseudoconvex objective and convex constraints."
    return "No other reformulation is justified either."


def _described(reasons: list[Reason]) -> tuple[str, ...]:
    """Of many, those that fail come first and the affine ones last."""
    shown = reasons
    if len(reasons) > _LISTED:
        shown = sorted(reasons, key=lambda reason: (reason.rung is not None, reason.rung == "affine"))[:_LISTED]
    rest = [f"  and {len(reasons) - len(shown)} more"] * (len(reasons) > len(shown))
    return (*(f"  {reason.function}: {reason.detail}" for reason in shown), *rest)


def _grouped(followers: list[str]) -> str:
    """Such as "followers 1 to 5, 7"."""
    if len(followers) == 1:
        return followers[0]
    numbers = np.array([int(name.split()[-1]) for name in followers])
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return "followers " + ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _abridged(items: Sequence[str]) -> tuple[str, ...]:
    return (*items[:_LISTED], *["..."] * (len(items) > _LISTED))
