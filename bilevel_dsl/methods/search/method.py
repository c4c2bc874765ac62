"""Chooses what the search anneals over."""

from bilevel_dsl.methods.contract import Context, Method, Proposals, needs_continuous
from bilevel_dsl.methods.search.faces import anneal_faces
from bilevel_dsl.methods.search.prices import Prices, suits_prices
from bilevel_dsl.methods.starts import starting_point
from bilevel_dsl.structure.record import Structure


def _obstacle(structure: Structure) -> str | None:
    return needs_continuous(structure) or structure.nonlinear_conditions


def _run(context: Context) -> Proposals[None]:
    start, structure = (yield from starting_point(context)), context.structure
    menu = structure.menu if suits_prices(structure) else None
    is_done = menu is not None and (yield from Prices(context, menu).anneal(start[context.form.leader.symbol]))
    if not is_done:
        yield from anneal_faces(context, start)


SEARCH = Method("search", _obstacle, _run, restarts=True, endless=True)
