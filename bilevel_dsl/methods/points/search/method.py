"""The two searches: over the faces of the followers' optimality conditions, and over prices."""

from bilevel_dsl.methods.contract import Context, Method, Proposals, needs_continuous
from bilevel_dsl.methods.points.search.faces import anneal_faces
from bilevel_dsl.methods.points.search.prices import Prices, price_obstacle
from bilevel_dsl.methods.starts import starting_point
from bilevel_dsl.structure.record import Structure


def _obstacle(structure: Structure) -> str | None:
    return needs_continuous(structure) or structure.nonlinear_conditions


def _over_faces(context: Context) -> Proposals[None]:
    start = yield from starting_point(context)
    yield from anneal_faces(context, start)


def _over_prices(context: Context) -> Proposals[None]:
    start = yield from starting_point(context)
    assert context.structure.menu is not None
    has_floor = yield from Prices(context, context.structure.menu).anneal(start[context.form.leader.symbol])
    if not has_floor:
        yield from anneal_faces(context, start)


FACE_SEARCH = Method("face search", "search", _obstacle, _over_faces, restarts=True, endless=True)
PRICE_SEARCH = Method("price search", "search", _obstacle, _over_prices, restarts=True, endless=True).unless(
    price_obstacle
)
