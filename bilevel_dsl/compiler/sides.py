"""What becomes of a leader's nonsmooth atom on the wrong side, where an epigraph variable would not stay tight.

If a follower minimises the same atom, the follower's own epigraph variable is tight at its optimum, and is shared.
Any other is written as its formula, whose absolute values a proof treats by complementarity.
"""

import pickle
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from bilevel_dsl.compiler.scope import Tensor
from bilevel_dsl.compiler.trees import children, post_order
from bilevel_dsl.compiler.walk import Walker
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.expression import Expression
from bilevel_dsl.ir.intervals import ranges
from bilevel_dsl.ir.tape import Tape


def shareable(
    wanted: Sequence[Any], objective: Any, cost: Expression, walk: Walker, always: bool = False
) -> dict[int, Tensor]:
    """By their ids, the wanted nodes that a follower's objective has too, as that follower lowered them."""
    keys = _keys([objective, *wanted])
    own = {keys[id(node)]: node for node in post_order([objective], {})}
    found = {id(node): walk.lowered(own[keys[id(node)]]) for node in wanted if keys[id(node)] in own}
    return {key: tensor for key, tensor in found.items() if always or _is_pressed(tensor, cost, walk)}


def _is_pressed(tensor: Tensor, cost: Expression, walk: Walker) -> bool:
    """Whether the follower pays for loosening any of these helpers, whatever x is."""
    scope = walk.scope
    helpers = {symbol: scope.helpers[symbol] for symbol in Tape(tensor.expression).symbols if symbol in scope.helpers}
    return bool(helpers) and all(
        helper.oracle or (ranges(gradient(cost, symbol) * helper.side, scope.boxes)[0] > 0).all()
        for symbol, helper in helpers.items()
        if helper.side
    )


def _keys(roots: Sequence[Any]) -> dict[int, int]:
    """A number for each node, which is the same for nodes that are written alike."""
    numbers: dict[Any, int] = {}
    keys: dict[int, int] = {}
    for node in post_order(roots, {}):
        key: Any = id(node)
        if isinstance(node, cp.Constant):
            key = pickle.dumps(node.value)
        elif node.args:
            data = [_datum(item) for item in node.get_data() or ()]
            key = (type(node), node.shape, *data, *(keys[id(child)] for child in children(node)))
        keys[id(node)] = numbers.setdefault(key, len(numbers))
    return keys


def _datum(item: Any) -> Any:
    if isinstance(item, cp.Expression):
        return pickle.dumps(item.value) if isinstance(item, cp.Constant) else id(item)
    return pickle.dumps(item)
