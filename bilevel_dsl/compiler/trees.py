"""Reads cvxpy's expression trees. Nothing here recurses, so a tree may be of any depth."""

from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from bilevel_dsl.errors import ModelError
from bilevel_dsl.ir.expression import Array


class UndefinedAtValues(ModelError):
    """Variables that are given, as a game's rivals are, lie outside an atom's domain."""


def describe(node: Any) -> str:
    """A cvxpy object in a few words, for a message."""
    for count, _ in enumerate(post_order([node], {})):
        if count > 40:
            return f"{type(node).__name__}(...)"
    text = " ".join(str(node).split())
    return text if len(text) <= 80 else text[:77] + "..."


def children(node: Any) -> list[Any]:
    return [*node.args, node.M] if isinstance(node, cp.huber) else list(getattr(node, "args", ()))


def post_order(roots: Iterable[Any], done: dict[int, Any]) -> Iterator[Any]:
    """Each node whose id is not in `done`, once, after its children."""
    seen: set[int] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif id(node) not in seen and id(node) not in done:
            seen.add(id(node))
            pending.append((node, True))
            pending += [(child, False) for child in reversed(children(node))]


def numeric(node: Any, where: str) -> Any:
    """The value of an expression whose variables, if it has any, are given."""
    values: dict[int, Any] = {}
    for inner in post_order([node], values):
        if isinstance(inner, cp.Parameter) and inner.value is None:
            raise ModelError(f"The parameter {inner.name()} in {where} has no value. Set its .value first.")
        values[id(inner)] = evaluate(inner, [values[id(argument)] for argument in inner.args], where)
    return values[id(node)]


def evaluate(node: Any, arguments: list[Any], where: str) -> Any:
    with np.errstate(all="ignore"):
        value = node.numeric(arguments) if arguments else node.value
    entries = value.tocoo().data if sp.issparse(value) else np.asarray(value)
    if np.iscomplexobj(entries):
        raise ModelError(f"{describe(node)} in {where} is complex. Write the real and imaginary parts separately.")
    if not np.isfinite(entries).all():
        if node.variables():
            raise UndefinedAtValues(f"{describe(node)} in {where} is not defined at its variables' current values.")
        raise ModelError(
            f"{describe(node)} in {where} holds NaN or infinite data. Replace those entries; "
            "for a limit that does not apply, leave the row out or use the variable's bounds."
        )
    return value.astype(float) if sp.issparse(value) else np.asarray(value, dtype=float).reshape(node.shape)


def flat(value: Any) -> Array:
    return np.ravel(value.toarray() if sp.issparse(value) else value, order="F")
