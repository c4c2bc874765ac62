"""A min-max-min model: min over x of own(x) + max over z of min over y of cost(x, z, y).

It is lowered as a leader with two followers, the second level and the third. This finds its parts in that form.
"""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, StandardForm, plain_level
from bilevel_dsl.errors import ModelError
from bilevel_dsl.ir.expression import Array, Expression, Operand, Point, Symbol, join, stack
from bilevel_dsl.ir.program import Variables
from bilevel_dsl.ir.tape import Tape, substitute
from bilevel_dsl.structure.workspace import Workspace

SUPPORTED = (
    "Three levels are supported as min-max-min: Problem(first, Problem(second, third)), where second and third "
    "have one objective in opposite senses, first adds costs of its own variables to it, and no level's constraints "
    "hold a later one's variables."
)
# Two functions that agree at so many random points, to this share of their size, are the same.
_POINTS, _ROUNDING = 6, 1e-9


@dataclass(frozen=True)
class Nesting:
    """Over the variables of the scaled form. `own + cost` is the first level's scaled objective."""

    first: Level
    second: Level
    third: Level
    own: Expression
    cost: Expression

    @classmethod
    def of(cls, workspace: Workspace) -> "Nesting":
        scaled = workspace.scaled
        original, weight = scaled.original.fixed, check_nesting(scaled.original.fixed)
        symbols = [level.symbol for level in original.levels]
        units: dict[Symbol, Operand] = {s: s.expression * scaled.units[s] + scaled.origins.get(s, 0.0) for s in symbols}
        shared = stack([original.followers[1].objective, -original.followers[0].objective])
        cost, formula = substitute([shared[0], shared[1]], units)
        first, second, third = workspace.form.fixed.levels
        anywhere: dict[Symbol, Operand] = {
            f.symbol: np.clip(0.5, f.variables.lower, f.variables.upper) for f in (second, third)
        }
        weight /= scaled.scales[0].objective
        (own,) = substitute([first.objective - formula * weight], anywhere)
        return cls(first.substitute(anywhere), second, third, own, cost * weight)

    def attack(self, x: Array) -> StandardForm:
        """The inner bilevel problem. Its leader minimises minus the cost."""
        return StandardForm(replace(self.second, objective=-self.cost, sense=1), (self.third,), {self.first.symbol: x})

    def sabotage(self) -> StandardForm:
        """The same, where the third level minimises how far it breaks its rows, and the second maximises that."""
        third, y = self.third, self.third.symbol
        count = third.written + third.equalities.size
        symbol = Symbol("y", (*y.segments, ("excess", (count,))))
        excess, old = symbol.expression[y.size :], third.variables
        variables = Variables(
            symbol,
            join([old.lower, np.zeros(count)]),
            join([old.upper, np.full(count, np.inf)]),
            np.pad(old.integer, (0, count)),
        )
        rows = [third.inequalities - excess[: third.written].scatter(np.arange(third.written), third.inequalities.size)]
        rows += [sign * third.equalities - excess[third.written :] for sign in (1.0, -1.0)]
        elastic = plain_level(third.name, variables, excess.sum(), stack(rows), stack([]), third.cones)
        elastic = elastic.substitute({y: symbol.expression[: y.size]})
        leader = replace(self.second, objective=-excess.sum(), sense=1)
        return StandardForm(leader, (elastic,), {self.first.symbol: np.zeros(self.first.symbol.size)})


def check_nesting(form: StandardForm) -> float:
    """The weight of the inner objective in the first level's. Any other nesting is refused."""
    first, second, third = form.levels
    if form.uses_multipliers:
        raise ModelError(f"A multiplier is used across three levels. {SUPPORTED}")
    for level, later in ((first, [second.symbol, third.symbol]), (second, [third.symbol])):
        written = stack(
            [
                level.inequalities[: level.written],
                level.equalities,
                *(b.expression for b in level.cones[: level.written_cones]),
            ]
        )
        if Tape(written).degrees(later).any():
            raise ModelError(f"The {level.name}'s constraints hold a later level's variables. {SUPPORTED}")
    random, objectives = np.random.default_rng(0), Tape(stack(level.objective for level in form.levels))
    x = _inside(first, random)
    points = ({first.symbol: x} | {f.symbol: _inside(f, random) for f in form.followers} for _ in range(_POINTS))
    with np.errstate(all="ignore"):
        values = np.array([objectives(_tight(form, point)) for point in points])
    whole, attacker, operator = values[np.isfinite(values).all(axis=1)].T
    if len(whole) < 3 or not np.allclose(attacker, -operator, rtol=_ROUNDING, atol=_ROUNDING * np.abs(operator).max()):
        raise ModelError(f"The second and third levels do not have one objective in opposite senses. {SUPPORTED}")
    change, moved = whole - whole.mean(), operator - operator.mean()
    weight = float(change @ moved / (moved @ moved)) if moved.any() else 1.0
    if weight <= 0 or np.abs(change - weight * moved).max() > _ROUNDING * np.abs(whole).max():
        raise ModelError(f"The first level's objective is not its own costs plus the third level's. {SUPPORTED}")
    return float(f"{weight:.10g}")


def _inside(level: Level, random: np.random.Generator) -> Array:
    lower, upper = level.variables.lower, level.variables.upper
    low = np.clip(0.0, lower, np.maximum(upper - 1, lower))
    return low + random.uniform(0.1, 0.9, len(low)) * np.minimum(upper - low, 1.0)


def _tight(form: StandardForm, point: Point) -> Point:
    return form.tighten(form.tighten(point))
