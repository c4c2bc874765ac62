"""Gradients as expressions, which is what puts the follower's stationarity into a program."""

from collections.abc import Callable

import numpy as np

from bilevel_dsl.ir.expression import Expression, Symbol, apply, lift, stack
from bilevel_dsl.ir.tape import Tape, row_any

# The partial derivatives of each operation, from its exponent and arguments. `abs` has none: the compiler
# leaves it only where nothing is differentiated.
_PARTIALS: dict[str, Callable[..., list[Expression]]] = {
    "multiply": lambda _, a, b: [b, a],
    "power": lambda exponent, a: [exponent * a ** (exponent - 1)],
    "reciprocal": lambda _, a: [-(apply("reciprocal", a) ** 2)],
    "exp": lambda _, a: [apply("exp", a)],
    "log": lambda _, a: [a**-1],
    "entr": lambda _, a: [-1.0 - apply("log", a)],
    "logaddexp": lambda _, a, b: [apply("sigmoid", a - b), apply("sigmoid", b - a)],
    "sigmoid": lambda _, a: [apply("sigmoid", a) * apply("sigmoid", -a)],
    "sin": lambda _, a: [apply("cos", a)],
    "cos": lambda _, a: [-apply("sin", a)],
    "tan": lambda _, a: [1.0 + apply("tan", a) ** 2],
    "sinh": lambda _, a: [apply("cosh", a)],
    "cosh": lambda _, a: [apply("sinh", a)],
    "tanh": lambda _, a: [1.0 - apply("tanh", a) ** 2],
    "asinh": lambda _, a: [(1.0 + a**2) ** -0.5],
    "atanh": lambda _, a: [(1.0 - a**2) ** -1],
    "normcdf": lambda _, a: [apply("exp", -0.5 * a**2) * (2 * np.pi) ** -0.5],
}


def gradient(scalar: Expression, *symbols: Symbol) -> Expression:
    """The gradient of a scalar in the symbols, one after another, by one reverse sweep."""
    tape = Tape(scalar)
    if tape.symbols.keys().isdisjoint(symbols):
        return lift(np.zeros(sum(symbol.size for symbol in symbols)))
    depends = tape.column_degrees(tape.mask(symbols)) > 0
    columns = tape.rebuild({})
    adjoint = lift(tape.outputs.toarray())
    for layer in reversed(tape.layers):
        active = np.flatnonzero(depends[layer.columns])
        weights, adjoint = adjoint[layer.start + active], adjoint[: layer.start]
        if not len(active):
            continue
        arguments = [argument[active] for argument in layer.arguments]
        values = [columns[: layer.start].transform(argument) for argument in arguments]
        for argument, partial in zip(arguments, _PARTIALS[layer.operation](layer.exponent, *values), strict=True):
            rows = row_any(argument, depends)
            if rows.any():
                adjoint = adjoint + (weights[rows] * partial[rows]).transform(argument[rows].T)
    return stack(adjoint[tape.symbols[s]] if s in tape.symbols else lift(np.zeros(s.size)) for s in symbols)
