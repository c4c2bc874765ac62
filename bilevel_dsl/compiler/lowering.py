"""Lowers the declared levels to the standard form, and keeps the way back to the user's objects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from bilevel_dsl.compiler import attributes
from bilevel_dsl.compiler.boxes import implied_boxes
from bilevel_dsl.compiler.constraint_rules import Dual, Written
from bilevel_dsl.compiler.scope import Scope
from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.compiler.walk import Walker, flat, numeric
from bilevel_dsl.ir.expression import Array, Box, Expression, Operand, Symbol, join, stack
from bilevel_dsl.ir.intervals import ranges
from bilevel_dsl.ir.program import Variables


class Declaration(Protocol):
    """A level as the user wrote it."""

    @property
    def variables(self) -> Sequence[Any]: ...
    @property
    def objective(self) -> Any: ...
    @property
    def constraints(self) -> Sequence[Any]: ...


@dataclass(frozen=True)
class Lowered:
    """`duals` gives, for each follower and each of its constraints, the entries of each dual variable."""

    form: StandardForm
    duals: tuple[list[list[tuple[Symbol, Array]]], ...]
    _parameters: list[Any]
    _baked: list[tuple[Any, Array]]
    _bounds: list[tuple[Any, tuple[Any, ...]]]

    def is_current(self) -> bool:
        """False once a variable's bounds have changed, or a parameter that shapes the form, such as an exponent."""
        same_bounds = all(attributes.fingerprint(variable) == known for variable, known in self._bounds)
        return same_bounds and all(np.array_equal(parameter.value, value) for parameter, value in self._baked)

    def parameter_values(self) -> Array:
        return join(flat(numeric(node, "the model")) for node in self._parameters)


def lower(
    leader: Declaration,
    followers: Sequence[Declaration],
    stand_ins: Sequence[dict[int, list[Any]]],
    nested: bool = False,
) -> Lowered:
    """`stand_ins` has, for each follower, the variables that `dual` returned, by the position of their constraint.

    With `nested`, the two followers are the second and the third of three levels.
    """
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

    def lower_level(index: int, tag: str) -> tuple[Level, list[list[Dual]], Scope]:
        scope = Scope(names[index], blocks[index].symbol, index == 0, boxes, size=blocks[index].symbol.size)
        level, duals = _level(declarations[index], blocks[index], Walker(scope, leaves, parameters, baked), tag)
        renaming[scope.symbol] = level.symbol.expression[: scope.symbol.size]
        renaming.update({symbol: level.symbol.expression[helper.entries] for symbol, helper in scope.helpers.items()})
        return level, duals, scope

    lowered = [lower_level(index + 1, tag) for index, tag in enumerate(tags)]
    for (level, duals, _), chosen in zip(lowered, stand_ins, strict=True):
        for position, variables in chosen.items():
            for variable, (kind, entries) in zip(variables, duals[position], strict=True):
                multiplier: Symbol = getattr(level, kind)
                leaves[variable.id] = multiplier.expression[entries]
                boxes[multiplier] = (
                    np.full(multiplier.size, 0.0 if kind == "u" else -np.inf),
                    np.full(multiplier.size, np.inf),
                )
    lowered.insert(0, lower_level(0, ""))

    packed = Symbol("parameters", tuple(symbol.segments[0] for _, symbol in parameters.values()))
    for (_, symbol), start in zip(parameters.values(), packed.offsets, strict=False):
        renaming[symbol] = packed.expression[start : start + symbol.size]
    levels = [level.substitute(renaming) for level, _, _ in lowered]
    # A domain that holds anyway, whatever the parameters, would only make the multipliers ambiguous.
    known = implied_boxes(StandardForm(levels[0], tuple(levels[1:]), {})) if any(s.domains for *_, s in lowered) else {}
    levels = [_with_domains(level, scope, known) for level, (*_, scope) in zip(levels, lowered, strict=True)]
    if any(stand_ins):  # The written rows, which alone the leader can refer to, kept their place as u grew.
        grown = zip(lowered[1:], levels[1:], strict=True)
        levels[0] = levels[0].substitute({old.u: new.u.expression[: old.u.size] for (old, _, _), new in grown})
    nodes = [node for node, _ in parameters.values()]
    values = {packed: join(flat(numeric(node, "the model")) for node in nodes)} if nodes else {}
    located = tuple(
        [[(getattr(level, kind), entries) for kind, entries in parts] for parts in duals]
        for level, (_, duals, _) in zip(levels[1:], lowered[1:], strict=True)
    )
    form = StandardForm(levels[0], tuple(levels[1:]), values)
    bounds = [(variable, attributes.fingerprint(variable)) for level in declarations for variable in level.variables]
    return Lowered(form, located, nodes, [(parameter, np.copy(parameter.value)) for parameter in baked], bounds)


def _level(declared: Declaration, block: Variables, walk: Walker, tag: str) -> tuple[Level, list[list[Dual]]]:
    """The level over the symbols of its scope, without its domain constraints."""
    scope, written = walk.scope, Written()
    owner = scope.name if scope.name[-1].isdigit() else f"the {scope.name}"
    sense = -1 if isinstance(declared.objective, cp.Maximize) else 1
    objective = walk(declared.objective.args[0], f"{owner}'s objective").expression * sense
    duals = [
        written.add(walk, constraint, f"{owner}'s constraint {getattr(constraint, 'label', None) or position}")
        for position, constraint in enumerate(declared.constraints)
    ]
    for variable in declared.variables:
        for bound, sign in attributes.moving_bounds(variable):
            where = f"a bound of {variable.name()}"
            rows = walk(bound, where).broadcast(variable.shape) - walk(variable, where).expression
            written.inequalities.append((where, rows * sign))
    inequalities, cones = written.inequalities + scope.definitions, (*written.cones, *scope.cones)
    hidden = scope.size - block.symbol.size
    variables = Variables(
        Symbol(block.name, block.symbol.segments + tuple(symbol.segments[0] for symbol in scope.helpers)),
        np.pad(block.lower, (0, hidden), constant_values=-np.inf),
        np.pad(block.upper, (0, hidden), constant_values=np.inf),
        np.pad(block.integer, (0, hidden)),
    )
    level = Level(
        name=scope.name,
        variables=variables,
        sense=sense,
        objective=objective,
        inequalities=stack(rows for _, rows in inequalities),
        equalities=stack(rows for _, rows in written.equalities),
        cones=cones,
        domains=stack(rows for _, rows in scope.domains),
        inequality_names=tuple((name, rows.size) for name, rows in inequalities),
        equality_names=tuple((name, rows.size) for name, rows in written.equalities),
        written=sum(rows.size for _, rows in written.inequalities),
        written_cones=len(written.cones),
        helpers=tuple(scope.helpers.values()),
        u=Symbol.vector(f"u{tag}", sum(rows.size for _, rows in inequalities)),
        v=Symbol.vector(f"v{tag}", sum(rows.size for _, rows in written.equalities)),
        w=Symbol.vector(f"w{tag}", sum(cone.expression.size for cone in cones)),
    )
    return level, duals


def _with_domains(level: Level, scope: Scope, known: dict[Symbol, Box]) -> Level:
    """Adds the domain rows that are not implied, after the written ones, and sizes `u` for all of `g`."""
    needed = ranges(level.domains, known)[1] > 0
    ends = np.cumsum([rows.size for _, rows in scope.domains], dtype=int)
    added = [(name, int(part.sum())) for (name, _), part in zip(scope.domains, np.split(needed, ends), strict=False)]
    position = len(level.inequality_names) - len(scope.definitions)
    rows = level.inequalities
    level = replace(
        level,
        inequalities=stack([rows[: level.written], level.domains[needed], rows[level.written :]]),
        inequality_names=(*level.inequality_names[:position], *added, *level.inequality_names[position:]),
        written=level.written + int(needed.sum()),
    )
    return replace(level, u=Symbol.vector(level.u.name, level.g.size))
