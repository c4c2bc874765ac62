"""The verdict on the assumption behind the Wolfe reformulation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bilevel_dsl.certify.ladder import Proof, Reason, climb
from bilevel_dsl.certify.witness import Witness, find_witness
from bilevel_dsl.compiler.boxes import implied_boxes
from bilevel_dsl.compiler.exactness import check_exact
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.display import Displayed
from bilevel_dsl.ir.intervals import Boxes

_LISTED = 12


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

    def __str__(self) -> str:
        lines = [f"{self.verdict}: justifies {', '.join(sorted(self.justifies, reverse=True)) or 'no reformulation'}"]
        for follower in dict.fromkeys(reason.follower for reason in self.reasons):
            own = [reason for reason in self.reasons if reason.follower == follower]
            shown = (
                own
                if len(own) <= _LISTED
                else sorted(own, key=lambda r: (r.rung is not None, r.rung == "affine"))[:_LISTED]
            )
            lines += [f"{follower}:", *(f"  {reason.function}: {reason.detail}" for reason in shown)]
            lines += [f"  and {len(own) - len(shown)} more"] * (len(own) > len(shown))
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


def analyse(form: StandardForm) -> Analysis:
    fixed = form.fixed
    boxes = implied_boxes(fixed) | {symbol: (value, value) for symbol, value in form.parameters.items()}
    for level in fixed.levels:
        check_exact(level, boxes)
    return Analysis(boxes, tuple(climb(level, boxes) for level in fixed.followers))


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


def _abridged(items: Sequence[str]) -> tuple[str, ...]:
    return (*items[:_LISTED], *["..."] * (len(items) > _LISTED))
