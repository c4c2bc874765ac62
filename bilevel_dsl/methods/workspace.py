"""A model made ready to solve: scaled, analysed, and holding every program and solver built for it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from bilevel_dsl.certify.certificate import Analysis, analyse
from bilevel_dsl.certify.semidefinite import is_semidefinite
from bilevel_dsl.compiler.scaling import Scaled, scale
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.ir.registry import Solver

T = TypeVar("T")
_KEPT = 64


@dataclass
class Workspace:
    """`nlp` names the local NLP backend."""

    scaled: Scaled
    analysis: Analysis
    nlp: str = "casadi"
    _built: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def prepare(cls, form: StandardForm, previous: Workspace | None) -> Workspace:
        """What `previous` built is kept if the new parameter values leave the scales and the proofs as they were."""
        if previous and previous.scaled.original is form:
            return previous
        scaled = scale(form, previous.scaled if previous else None)
        workspace = cls(scaled, analyse(scaled.form))
        if previous and scaled.scales is previous.scaled.scales and _same_proofs(workspace.analysis, previous.analysis):
            workspace._built = previous._built
        return workspace

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_built": {}}

    @property
    def form(self) -> StandardForm:
        return self.scaled.form

    def keep(self, key: Hashable, build: Callable[[], T]) -> T:
        """Builds once for each key and NLP backend. The least recently used are dropped."""
        key = key, self.nlp
        item: T = self._built.pop(key) if key in self._built else build()
        self._built[key] = item
        if len(self._built) > _KEPT:
            del self._built[next(iter(self._built))]
        return item


def _same_proofs(new: Analysis, old: Analysis) -> bool:
    return all(
        a.reasons == b.reasons and np.array_equal(a.box, b.box) and a.disciplined == b.disciplined and not a.region.size
        for a, b in zip(new.proofs, old.proofs, strict=True)
    )


class BestSolver:
    """A continuous program on the most exact backend that takes it: HiGHS, Clarabel, or else the NLP backend."""

    def __init__(self, program: Program, nlp: str) -> None:
        self.program, self._nlp = program, nlp
        self._solvers: dict[str, Solver] = {}

    def solve(self, point: Point, **settings: Any) -> Solution:
        program = self.program
        if "nonlinear" not in program.features and (
            "quadratic" not in program.features
            or is_semidefinite(program.matrices(program.parameter_vector(point)).hessian)
        ):
            answer = self._on("clarabel" if program.features else "highs").solve(point, **settings)
            if answer.outcome != Outcome.FAILED:
                return answer
        answer = self._on(self._nlp).solve(point, **settings)
        return Solution(Outcome.FAILED, message="diverged") if answer.outcome == Outcome.UNBOUNDED else answer

    def _on(self, name: str) -> Solver:
        if name not in self._solvers:
            self._solvers[name] = Solver(self.program, name)
        return self._solvers[name]
