"""Which methods are tried on which structure. A new method is one file and one row here."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from bilevel_dsl.errors import ModelError, OptionError
from bilevel_dsl.methods.branching.method import BRANCHING
from bilevel_dsl.methods.complementarity.method import COMPLEMENTARITY
from bilevel_dsl.methods.contract import Method
from bilevel_dsl.methods.descent.method import DESCENT, FEW_VARIABLES, MIXED_DESCENT
from bilevel_dsl.methods.duality import DUALITY
from bilevel_dsl.methods.first_points import FIRST_POINTS
from bilevel_dsl.methods.moves import MOVES
from bilevel_dsl.methods.proof.method import GLOBAL
from bilevel_dsl.methods.relaxation import DIRECT, RELAXATION
from bilevel_dsl.methods.search.method import SEARCH
from bilevel_dsl.methods.search.prices import suits_prices
from bilevel_dsl.methods.vertices.method import VERTICES
from bilevel_dsl.structure.record import Structure

# With no more complementarity pairs than this, a proof is likely enough to get a full share of the time.
_PROVABLE_PAIRS = 150
# Where descent applies, methods that lift the followers into one program add nothing beyond this branching size.
_LIFTED_SIZE = 500


@dataclass(frozen=True)
class Stage:
    """A method is tried `when` the structure calls for it, and if it finds no obstacle there itself.

    `share` weighs the length of its turns, `starts` is how many it makes unless the user says, and a stage that
    `proves` is judged by its bound as well as by its points. A last resort runs only while there is no point, or if it
    proves, once the other proofs have ended. A steady stage keeps its long turns even while it gains nothing.
    """

    method: Method
    when: Callable[[Structure], bool] = lambda _: True
    share: float = 1.0
    starts: int = 1
    proves: bool = False
    is_last_resort: bool = False
    is_steady: bool = False


def _is_searched(structure: Structure) -> bool:
    return SEARCH.obstacle(structure) is None


def _searches_faces(structure: Structure) -> bool:
    return not (_is_searched(structure) and suits_prices(structure))


def _is_promising(structure: Structure) -> bool:
    """Whether a proof deserves as much time as the search: the model is small, or made of small followers or blocks."""
    return not _is_searched(structure) or structure.pair_count <= _PROVABLE_PAIRS or structure.block_count > 1


def _is_lifted(structure: Structure) -> bool:
    """Whether one program over all levels' variables is worth building."""
    return structure.form.has_integers or not structure.has_unique_responses or structure.branching_size <= _LIFTED_SIZE


def _is_worth_a_scan(structure: Structure) -> bool:
    """With few decisions and large followers, a scan of the box is cheap beside any lifted program."""
    return 0 < structure.form.leader.visible <= FEW_VARIABLES and structure.branching_size > _LIFTED_SIZE


def _has_many_valleys(structure: Structure) -> bool:
    """More variables than descent can scan, which move the followers' feasible sets and so switch their rows."""
    return structure.form.leader.visible > FEW_VARIABLES and structure.moves_rows


def _leans_on_search(structure: Structure) -> bool:
    return not _is_promising(structure) if _is_lifted(structure) else _has_many_valleys(structure)


def _favours_descent(structure: Structure) -> bool:
    """Descent stays in one valley, so among many it gives way to a search that can afford to cross them."""
    is_crossed = _has_many_valleys(structure) and _is_searched(structure) and _is_lifted(structure)
    return structure.has_unique_responses and not is_crossed


def _first_proof(structure: Structure) -> Method | None:
    """The most special method that applies. The general one takes over if that ends without a proof."""
    is_opposed = structure.opposing_weights is not None
    is_opposed_packing = is_opposed and BRANCHING.obstacle(structure) is None and structure.packing
    preferred = [DUALITY] * (is_opposed and not is_opposed_packing) + [VERTICES]
    preferred += [BRANCHING] * bool(structure.form.has_integer_follower or is_opposed_packing)
    preferred += [DUALITY, COMPLEMENTARITY]
    # In the dual, a continuous x in a row times its multiplier needs spatial branching. A few pairs cost less.
    if structure.moves_rows and not structure.has_binary_links and structure.pair_count <= _PROVABLE_PAIRS:
        preferred = [method for method in preferred if method is not DUALITY]
    return next((m for m in preferred if m.obstacle(structure) is None), None)


def _proofs(share: float, when: Callable[[Structure], bool], is_steady: bool = False) -> list[Stage]:
    def stage(method: Method) -> Stage:
        return Stage(method, lambda s: when(s) and _first_proof(s) is method, share, proves=True, is_steady=is_steady)

    special = map(stage, (VERTICES, BRANCHING, DUALITY, COMPLEMENTARITY))
    general = Stage(
        GLOBAL, lambda s: when(s) and s.pair_count > _PROVABLE_PAIRS, share, proves=True, is_last_resort=True
    )
    small = replace(general, when=lambda s: when(s) and s.pair_count <= _PROVABLE_PAIRS, is_steady=is_steady)
    return [*special, general, small]


PLANS: dict[str, list[Stage]] = {
    "auto": [
        Stage(FIRST_POINTS, lambda s: s.form.has_integers and _first_proof(s) is None),
        Stage(DESCENT, lambda s: _favours_descent(s) or bool(s.form.semidefinite), share=20),
        Stage(DESCENT, lambda s: not (s.has_unique_responses or s.form.semidefinite) and _is_worth_a_scan(s), share=10),
        # A search over prices soon ends by itself, and its gains come in rare leaps.
        Stage(SEARCH, lambda s: _is_searched(s) and suits_prices(s), share=4, is_steady=True),
        Stage(SEARCH, lambda s: _searches_faces(s) and _is_lifted(s) and _is_promising(s), share=4),
        Stage(SEARCH, lambda s: _searches_faces(s) and _leans_on_search(s), share=10),
        Stage(RELAXATION, lambda s: _is_lifted(s) and _is_searched(s) and not s.has_linear_equivalent),
        Stage(RELAXATION, lambda s: _is_lifted(s) and not _is_searched(s), share=2, starts=7),
        Stage(RELAXATION, lambda s: not _is_lifted(s), starts=7, is_last_resort=True),
        # Beside a search that keeps gaining a little, a proof would starve during its presolve.
        *_proofs(4, lambda s: _is_lifted(s) and _is_promising(s) and _is_searched(s), is_steady=True),
        *_proofs(4, lambda s: _is_lifted(s) and not _is_searched(s)),
        *_proofs(1, lambda s: _is_lifted(s) and not _is_promising(s)),
        Stage(DESCENT, lambda s: s.has_unique_responses and not _favours_descent(s)),
        Stage(MOVES, lambda s: s.form.has_integer_follower),
        Stage(MOVES, lambda s: not s.form.has_integer_follower, share=4),
        Stage(MIXED_DESCENT, lambda s: s.has_unique_responses, share=4),
    ],
    "global": [Stage(FIRST_POINTS, lambda s: _first_proof(s) is None), *_proofs(1, lambda _: True)],
    "relaxation": [Stage(RELAXATION)],
    "descent": [Stage(DESCENT)],
    "direct": [Stage(DIRECT)],
    "search": [Stage(SEARCH)],
}


def stages(method: str, structure: Structure) -> list[Stage]:
    """Those of the named plan that suit the model, in order."""
    if (source := structure.form.semidefinite) and not (
        structure.is_convex and not structure.form.has_integer_follower
    ):
        raise ModelError(f"{source} is semidefinite, so each follower must be continuous and convex by the DCP rules.")
    called_for = [stage for stage in PLANS[method] if stage.when(structure)]
    suited = [stage for stage in called_for if stage.method.obstacle(structure) is None]
    if not suited:
        obstacle = called_for[0].method.obstacle(structure)
        raise OptionError(f"method={method!r} does not suit this model: {obstacle}. Use method='auto'.")
    return suited
