"""The domains of an expression's terms, as rows <= 0."""

from collections.abc import Callable

from bilevel_dsl.ir.expression import Expression, stack
from bilevel_dsl.ir.operations import needs_nonnegative
from bilevel_dsl.ir.tape import Layer, Tape

# The argument of a logarithm or a divisor counts as positive from here on, well above a solver's tolerance for a row.
_POSITIVE = 2e-5


def closed_domains(expression: Expression) -> Expression:
    """They hold where each term has a value, which may be infinite."""
    return -_arguments(expression, lambda layer: needs_nonnegative(layer.operation, layer.exponent))


def off_poles(expression: Expression) -> Expression:
    """They keep logarithms and divisors off zero."""
    return _POSITIVE - _arguments(expression, lambda layer: layer.operation == "log" or layer.exponent < 0)


def _arguments(expression: Expression, is_chosen: Callable[[Layer], bool]) -> Expression:
    tape = Tape(expression)
    columns = tape.rebuild({})
    return stack(columns[: layer.start].transform(layer.arguments[0]) for layer in filter(is_chosen, tape.layers))
