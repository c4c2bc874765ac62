"""The strategy: which methods a model gets, in what order, and with what weights.

A table has five classes of model, and the first that fits decides. Each method of that class then says for itself
whether it applies and whether it should go first. The scheduler finds out the rest while the methods run.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from bilevel_dsl.errors import ModelError, OptionError
from bilevel_dsl.exact.branch_and_cut.master import BRANCH_AND_CUT
from bilevel_dsl.exact.discrete_choice.milp import DISCRETE_CHOICE
from bilevel_dsl.exact.dualisation import DUALISATION
from bilevel_dsl.exact.enumeration.search import ENUMERATION
from bilevel_dsl.exact.kkt.search import KKT
from bilevel_dsl.exact.parametric.refinement import PARAMETRIC
from bilevel_dsl.exact.value_function.cutting_planes import VALUE_FUNCTION
from bilevel_dsl.heuristics.direct_search.search import DIRECT_SEARCH, INTEGER_SEARCH
from bilevel_dsl.heuristics.face_search.search import FACE_SEARCH
from bilevel_dsl.heuristics.first_points import FIRST_POINTS
from bilevel_dsl.heuristics.hypergradient.descent import DESCENT, MIXED_DESCENT
from bilevel_dsl.heuristics.inverse_optimisation import INVERSE_OPTIMISATION
from bilevel_dsl.heuristics.price_search.search import PRICE_SEARCH
from bilevel_dsl.heuristics.relaxation import DIRECT, RELAXATION
from bilevel_dsl.heuristics.vertex_ascent import VERTEX_ASCENT
from bilevel_dsl.methods.contract import Method
from bilevel_dsl.structure.record import Structure

# The weights of an exact method, and of a method that goes first. A heuristic's is in the table.
_EXACT_WEIGHT, _LEADING_WEIGHT = 6.0, 20.0


@dataclass(frozen=True)
class Stage:
    """A method as the scheduler runs it. Its time slices grow with `weight`. `starts` applies unless the user says."""

    method: Method
    weight: float = 1.0
    leading_weight: float = _LEADING_WEIGHT
    """Its weight on a model for which it goes first."""
    starts: int = 1
    is_exact: bool = False
    is_last_resort: bool = False
    """It runs only while there is no point."""


@dataclass(frozen=True)
class ModelClass:
    """A row of the table. The heuristics share the work with one exact method, and then with the next."""

    name: str
    condition: str = ""
    fits: Callable[[Structure], bool] = bool
    heuristics: tuple[Stage, ...] = ()
    exact: tuple[Method, ...] = ()
    is_users_choice: bool = False
    """The user named the method, so a drawback does not keep it out."""

    def stages(self, structure: Structure) -> Iterator[Stage]:
        """The heuristics and the first exact method, in the order of their first slices.

        A recogniser can take seconds, so nothing is asked of a method until those before it have run.
        """
        yield from (stage for stage in self.heuristics[:1] if self.takes(stage.method, structure))
        later = []
        for stage in self.heuristics[1:]:
            if not stage.method.goes_first(structure):
                later.append(stage)
            elif self.takes(stage.method, structure):
                yield replace(stage, weight=stage.leading_weight)
        exact_leads = any(_leads(method, structure) for method in self.exact)
        if exact_leads:
            yield from islice(self.exact_stages(structure), 1)
        yield from (stage for stage in later if self.takes(stage.method, structure))
        if not exact_leads:
            yield from islice(self.exact_stages(structure), 1)

    def exact_stages(self, structure: Structure) -> Iterator[Stage]:
        """The exact methods in the order in which they take over from each other."""
        leading = [method for method in self.exact if _leads(method, structure)]
        yield from (Stage(method, _LEADING_WEIGHT, is_exact=True) for method in leading)
        others = (method for method in self.exact if method not in leading and self.takes(method, structure))
        yield from (Stage(method, _EXACT_WEIGHT, is_exact=True) for method in others)

    def takes(self, method: Method, structure: Structure) -> bool:
        return (method.obstacle if self.is_users_choice else method.why_not)(structure) is None


def _leads(method: Method, structure: Structure) -> bool:
    return method.goes_first(structure) and method.why_not(structure) is None


def _is_out_of_reach_of_proofs(structure: Structure) -> bool:
    if not (structure.is_large and structure.has_unique_responses):
        return False
    return structure.uncertainty_set is None and not _leads(PARAMETRIC, structure)


_FIRST = Stage(FIRST_POINTS)


_EXACT = (ENUMERATION, PARAMETRIC, DISCRETE_CHOICE, DUALISATION, KKT, VALUE_FUNCTION)

CLASSES = (
    ModelClass(
        "Integer follower",
        "A follower has integer variables",
        lambda structure: structure.form.has_integer_follower,
        (_FIRST, Stage(INVERSE_OPTIMISATION), Stage(INTEGER_SEARCH, leading_weight=1)),
        (DISCRETE_CHOICE, BRANCH_AND_CUT, DUALISATION, ENUMERATION, VALUE_FUNCTION),
    ),
    ModelClass(
        "Integer leader",
        "The leader has integer variables, and the followers have none",
        lambda structure: structure.form.has_integers,
        (_FIRST, Stage(VERTEX_ASCENT), Stage(INTEGER_SEARCH, 4, leading_weight=4), Stage(MIXED_DESCENT, 2)),
        (BRANCH_AND_CUT, *_EXACT),
    ),
    ModelClass(
        "Large, with a unique response",
        "Over 500 complementarity constraints and nonlinear terms, with responses that move continuously",
        _is_out_of_reach_of_proofs,
        (
            _FIRST,
            Stage(DESCENT),
            Stage(FACE_SEARCH, 10),
            Stage(DIRECT_SEARCH),
            Stage(RELAXATION, starts=7, is_last_resort=True),
        ),
    ),
    ModelClass(
        "Linear KKT conditions",
        "All constraints are linear, and so is the gradient of each follower's convex cost",
        lambda structure: structure.nonlinear_conditions is None,
        (
            _FIRST,
            Stage(VERTEX_ASCENT),
            Stage(PRICE_SEARCH, 8),
            Stage(FACE_SEARCH, 4),
            Stage(DIRECT_SEARCH, 2),
            Stage(DESCENT, 4),
            Stage(RELAXATION, starts=7),
        ),
        _EXACT,
    ),
    ModelClass(
        "General",
        "Any other model",
        bool,
        (_FIRST, Stage(VERTEX_ASCENT), Stage(DESCENT, 10), Stage(RELAXATION, 2, starts=7), Stage(DIRECT_SEARCH, 2)),
        _EXACT,
    ),
)

_NAMED = {"relaxation": RELAXATION, "descent": DESCENT, "direct": DIRECT, "search": FACE_SEARCH}


def check_semidefinite(structure: Structure) -> None:
    if (source := structure.form.semidefinite) and (structure.form.has_integer_follower or not structure.is_convex):
        raise ModelError(f"{source} is semidefinite, so each follower must be continuous and convex by the DCP rules.")


def classify(structure: Structure) -> ModelClass:
    check_semidefinite(structure)
    return next(model_class for model_class in CLASSES if model_class.fits(structure))


def choose(method: str, structure: Structure) -> ModelClass:
    """What `solve(method=...)` runs."""
    chosen = classify(structure)
    if method == "auto":
        return chosen
    if method == "global":
        needed, chosen = VALUE_FUNCTION, replace(chosen, heuristics=(_FIRST,), exact=chosen.exact or _EXACT)
    else:
        needed = PRICE_SEARCH if method == "search" and not PRICE_SEARCH.obstacle(structure) else _NAMED[method]
        chosen = ModelClass(chosen.name, heuristics=(Stage(needed),), is_users_choice=True)
    if obstacle := needed.obstacle(structure):
        raise OptionError(f"method={method!r} does not suit this model: {obstacle}. Use method='auto'.")
    return chosen


def markdown_table() -> str:
    """For the manual."""
    lines = ["| Class | Condition | Heuristics | Exact methods, in order |", "|---|---|---|---|"]
    for row in CLASSES:
        heuristics = ", ".join(stage.method.title for stage in row.heuristics)
        exact = ", ".join(method.title for method in row.exact) or "none"
        lines.append(f"| {row.name} | {row.condition} | {heuristics} | {exact} |")
    return "\n".join(lines)
