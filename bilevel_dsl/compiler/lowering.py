"""Lowers the declared levels to the standard form, and keeps the way back to the user's objects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel_dsl.compiler import attributes
from bilevel_dsl.compiler.boxes import implied_boxes
from bilevel_dsl.compiler.exactness import inexact
from bilevel_dsl.compiler.one_level import Declaration, DualKey, located_duals, lower_one, with_domains
from bilevel_dsl.compiler.rules import atoms
from bilevel_dsl.compiler.rules.constraints import Dual
from bilevel_dsl.compiler.scope import Scope, Tensor
from bilevel_dsl.compiler.sides import shareable
from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.compiler.trees import flat, numeric, post_order
from bilevel_dsl.compiler.walk import Walker
from bilevel_dsl.ir.expression import Array, Box, Expression, Operand, Symbol, join

Judge = Callable[[StandardForm], Array]


@dataclass(frozen=True)
class Lowered:
    """`duals` gives, for each follower and each of its constraints, the entries of each dual variable."""

    form: StandardForm
    duals: tuple[dict[DualKey, list[tuple[Symbol, Array]]], ...]
    _parameters: list[Any]
    _baked: list[tuple[Any, Array]]
    _bounds: list[tuple[Any, tuple[Any, ...]]]
    has_formulas: bool
    """Whether some nonsmooth atom of the leader's is on the wrong side, and so has no helper of its own."""

    def is_current(self) -> bool:
        """False once a variable's bounds have changed, or a parameter that shapes the form, such as an exponent."""
        same_bounds = all(attributes.fingerprint(variable) == known for variable, known in self._bounds)
        return same_bounds and all(np.array_equal(parameter.value, value) for parameter, value in self._baked)

    def parameter_values(self) -> Array:
        return join(flat(numeric(node, "the model")) for node in self._parameters)


def lower(
    leader: Declaration,
    followers: Sequence[Declaration],
    stand_ins: Sequence[dict[DualKey, list[Any]]],
    nested: bool = False,
    judge: Judge | None = None,
) -> Lowered:
    """`stand_ins` has, for each follower, the variables that `dual` returned.

    With `nested`, the two followers are the second and the third of three levels. `judge` marks the leader's helpers
    that are on the wrong side, by default with `wrong_sided`.
    """
    # With three levels, the upper two have the third one's objective, and so its helpers.
    wrong = [node for level in (leader, followers[0]) if nested for node in post_order([level.objective], {})]
    wrong = [node for node in wrong if (atom := atoms.find(node)) and atom.kind not in (atoms.AFFINE, atoms.SMOOTH)]
    while True:
        lowered, more = _lower(leader, followers, stand_ins, nested, wrong, judge or wrong_sided)
        if not (more := [node for node in more if not any(node is known for known in wrong)]):
            return lowered
        wrong += more


def wrong_sided(form: StandardForm) -> Array:
    """Marks the leader's helpers that would not stay tight, at the parameters' current values."""
    if not form.leader.helpers:
        return np.zeros(form.leader.symbol.size, dtype=bool)
    return inexact(form.fixed.leader, implied_boxes(form.fixed))


def _lower(
    leader: Declaration,
    followers: Sequence[Declaration],
    stand_ins: Sequence[dict[DualKey, list[Any]]],
    nested: bool,
    wrong: list[Any],
    judge: Judge,
) -> tuple[Lowered, list[Any]]:
    """`wrong` has the leader's atoms that are known to be on the wrong side. Also returns those that it finds to be."""
    tags = [""] if len(followers) == 1 else [str(number + 1) for number in range(len(followers))]
    names = ["leader", *(["second level", "third level"] if nested else (f"follower {tag}".strip() for tag in tags))]
    declarations = [leader, *followers]
    symbols = ["x", *(f"y{tag}" for tag in tags)]
    blocks = [attributes.block(name, level.variables) for name, level in zip(symbols, declarations, strict=True)]
    boxes: dict[Symbol, Box] = {block.symbol: (block.lower, block.upper) for block in blocks}
    leaves: dict[int, Expression] = {}
    for block, declared in zip(blocks, declarations, strict=True):
        for variable, span in attributes.spans(declared.variables):
            leaves[variable.id] = block.symbol.expression[span]
    parameters: dict[int, tuple[Any, Symbol]] = {}
    baked: list[Any] = []
    renaming: dict[Symbol, Operand] = {}
    shared: dict[int, Tensor] = {}

    def lower_level(index: int, tag: str) -> tuple[Level, dict[DualKey, list[Dual]], Scope]:
        scope = Scope(names[index], blocks[index].symbol, index == 0, boxes, size=blocks[index].symbol.size)
        walk, declared = Walker(scope, leaves, parameters, baked), declarations[index]
        if index == 0 or nested:
            walk.share(shared)
            scope.formulas = {id(node) for node in wrong if not nested}
        level, duals = lower_one(declared, blocks[index], walk, tag)
        renaming[scope.symbol] = level.symbol.expression[: scope.symbol.size]
        renaming.update({symbol: level.symbol.expression[helper.entries] for symbol, helper in scope.helpers.items()})
        if index and wrong and not (nested and index == 1):
            shared.update(shareable(wrong, declared.objective.args[0], level.objective, walk, always=nested))
        return level, duals, scope

    order = range(len(tags), 0, -1) if nested else range(1, len(tags) + 1)
    lowered = [parts for _, parts in sorted({index: lower_level(index, tags[index - 1]) for index in order}.items())]
    # A multiplier's place is known only once the domain rows are, so until then it has a symbol of its own.
    placeholders = {}
    for variable in (variable for chosen in stand_ins for variables in chosen.values() for variable in variables):
        symbol = placeholders[variable.id] = Symbol.vector(variable.name(), variable.size)
        leaves[variable.id] = symbol.expression
        boxes[symbol] = np.full(symbol.size, 0.0 if variable.is_nonneg() else -np.inf), np.full(symbol.size, np.inf)
    lowered.insert(0, lower_level(0, ""))

    packed = Symbol("parameters", tuple(symbol.segments[0] for _, symbol in parameters.values()))
    for (_, symbol), start in zip(parameters.values(), packed.offsets, strict=False):
        renaming[symbol] = packed.expression[start : start + symbol.size]
    levels = [level.substitute(renaming) for level, _, _ in lowered]
    # A domain that holds anyway, whatever the parameters, would only make the multipliers ambiguous.
    known = implied_boxes(StandardForm(levels[0], tuple(levels[1:]), {})) if any(s.domains for *_, s in lowered) else {}
    levels = [with_domains(level, scope, known) for level, (*_, scope) in zip(levels, lowered, strict=True)]
    located = tuple(map(located_duals, followers, levels[1:], (duals for _, duals, _ in lowered[1:]), stand_ins))
    multipliers: dict[Symbol, Operand] = {
        placeholders[variable.id]: symbol.expression[entries]
        for chosen, places in zip(stand_ins, located, strict=True)
        for key, variables in chosen.items()
        for variable, (symbol, entries) in zip(variables, places[key], strict=True)
    }
    levels[0] = levels[0].substitute(multipliers) if multipliers else levels[0]
    nodes = [node for node, _ in parameters.values()]
    values = {packed: join(flat(numeric(node, "the model")) for node in nodes)} if nodes else {}
    form = StandardForm(levels[0], tuple(levels[1:]), values)
    bounds = [(variable, attributes.fingerprint(variable)) for level in declarations for variable in level.variables]
    baked = [(parameter, np.copy(parameter.value)) for parameter in baked]
    whole = Lowered(form, located, nodes, baked, bounds, has_formulas=bool(wrong) and not nested)
    if nested:
        return whole, []
    scope, is_wrong = lowered[0][2], judge(form)
    return whole, [scope.nodes[symbol] for symbol, helper in scope.helpers.items() if is_wrong[helper.entries].any()]
