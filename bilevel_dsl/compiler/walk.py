"""Turns cvxpy expressions into IR expressions. Nothing here recurses, so a tree may be of any depth."""

from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler import atoms
from bilevel_dsl.compiler.scope import Scope, Tensor, check_size
from bilevel_dsl.errors import ModelError
from bilevel_dsl.ir.expression import Array, Expression, Symbol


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
    """The value of an expression without variables."""
    values: dict[int, Any] = {}
    for inner in post_order([node], values):
        if isinstance(inner, cp.Parameter) and inner.value is None:
            raise ModelError(f"The parameter {inner.name()} in {where} has no value. Set its .value first.")
        values[id(inner)] = _evaluate(inner, [values[id(argument)] for argument in inner.args], where)
    return values[id(node)]


def _evaluate(node: Any, arguments: list[Any], where: str) -> Any:
    with np.errstate(all="ignore"):
        value = node.numeric(arguments) if arguments else node.value
    entries = value.tocoo().data if sp.issparse(value) else np.asarray(value)
    if np.iscomplexobj(entries):
        raise ModelError(f"{describe(node)} in {where} is complex. Write the real and imaginary parts separately.")
    if not np.isfinite(entries).all():
        raise ModelError(
            f"{describe(node)} in {where} holds NaN or infinite data. Replace those entries; "
            "for a limit that does not apply, leave the row out or use the variable's bounds."
        )
    return value.astype(float) if sp.issparse(value) else np.asarray(value, dtype=float).reshape(node.shape)


def flat(value: Any) -> Array:
    return np.ravel(value.toarray() if sp.issparse(value) else value, order="F")


class Walker:
    """Lowers the expressions of one level.

    `leaves` maps the id of each variable in reach to its entries. `parameters` is shared between the levels, and
    gains a symbol for each parameter, and for each nonlinear function of parameters alone. `baked` gains the
    parameters whose values decide the form itself.
    """

    def __init__(
        self, scope: Scope, leaves: dict[int, Expression], parameters: dict[int, tuple[Any, Symbol]], baked: list[Any]
    ) -> None:
        self.scope, self._leaves, self._parameters, self.baked = scope, leaves, parameters, baked
        self._done: dict[int, Tensor] = {}
        self._alive: list[Any] = []

    def __call__(self, root: Any, where: str) -> Tensor:
        self.scope.where = where
        self._alive.append(root)  # Ids are only unique among living objects.
        with np.errstate(all="ignore"):
            for node in post_order([root], self._done):
                self._done[id(node)] = self._lower(node, [self._done[id(child)] for child in children(node)], where)
        return self._done[id(root)]

    def lowered(self, node: Any) -> Tensor:
        return self._done[id(node)]

    def share(self, tensors: dict[int, Tensor]) -> None:
        """Takes nodes, by their ids, as another level has lowered them."""
        self._done |= tensors

    def within(self, leaves: dict[int, Expression]) -> "Walker":
        """For expressions of other variables, in the same scope."""
        return Walker(self.scope, leaves, self._parameters, self.baked)

    def _lower(self, node: Any, arguments: list[Tensor], where: str) -> Tensor:
        if isinstance(node, cp.Variable):
            return Tensor(node.shape, self._leaves[node.id], True)
        if isinstance(node, cp.Parameter):
            return self._parameter(node, where)
        atom, name = atoms.find(node), type(node).__name__
        has_variables = any(argument.has_variables for argument in arguments)
        exponent = getattr(node, "p", None)
        if isinstance(node, cp.Constant) or (isinstance(node, cp.atoms.atom.Atom) and node.args and not has_variables):
            if all(argument.is_numeric for argument in arguments) and not isinstance(exponent, cp.Parameter):
                return Tensor(node.shape, _evaluate(node, [argument.content for argument in arguments], where))
            if atom is None or atom.kind != atoms.AFFINE or name == "DivExpression":
                return self._parameter(node, where)
        if atom is None:
            raise ModelError(f"The atom {name} in {where} is not supported. docs/modelling.md lists those that are.")
        if isinstance(exponent, cp.Parameter):
            numeric(exponent, where)
            self.baked.append(exponent)
        check_size(node.size, f"{name} in {where}")
        self.scope.atom = name.removesuffix("Approx").lower().replace("geomean", "geo_mean")
        self.scope.node = node
        expression = atom.rule(self.scope, node, *arguments)
        if not (np.isfinite(expression.constant).all() and np.isfinite(expression.matrix.data).all()):
            raise ModelError(f"{describe(node)} in {where} is NaN or infinite. Look for a zero divisor in its data.")
        return Tensor(node.shape, expression, has_variables)

    def _parameter(self, node: Any, where: str) -> Tensor:
        if id(node) not in self._parameters:
            numeric(node, where)
            name = node.name() if isinstance(node, cp.Parameter) else f"({describe(node)})"
            self._parameters[id(node)] = node, Symbol(name, ((name, node.shape),))
        return Tensor(node.shape, self._parameters[id(node)][1].expression)
