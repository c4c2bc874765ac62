"""An equivalent form whose functions are of order one, so that tolerances mean the same in any units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir.expression import Array, Operand, Point, Symbol, join, stack
from bilevel_dsl.ir.tape import Tape, keep_entries, row_any, row_max


@dataclass(frozen=True)
class Scales:
    """What each of a level's functions is divided by, and the unit of each of its variables (one, but for helpers)."""

    objective: float
    inequalities: Array
    equalities: Array
    cones: Array
    variables: Array
    unit: float
    """The objective's largest coefficient, unrounded."""

    @property
    def rows(self) -> Array:
        return join([self.inequalities, self.equalities, self.cones])

    def is_near(self, other: Scales) -> bool:
        mine, theirs = (join([np.array([s.objective]), s.rows, s.variables]) for s in (self, other))
        return bool((np.abs(np.log2(mine / theirs)) <= 5).all())


@dataclass(frozen=True)
class Scaled:
    """`form` is `original` scaled, without the terms of a follower's objective that it cannot change.

    The two share their symbols. A point of `form` times `units` is a point of `original`.
    """

    original: StandardForm
    form: StandardForm
    scales: tuple[Scales, ...]
    units: Point

    def restore(self, point: Point) -> Point:
        return {symbol: value * self.units.get(symbol, 1.0) for symbol, value in point.items()}

    def convert(self, point: Point) -> Point:
        return {symbol: value / self.units.get(symbol, 1.0) for symbol, value in point.items()}

    def value(self, scaled: float) -> float:
        """A value of the scaled leader's objective, in the user's units and sense."""
        return float(self.form.leader.sense * self.scales[0].objective * scaled) + 0.0


def scale(original: StandardForm, previous: Scaled | None = None) -> Scaled:
    """`previous` is kept, with the new parameter values, if they have not moved the scales by much."""
    sizes: Point = {symbol: np.abs(value) for symbol, value in original.parameters.items()}
    for level in original.levels:
        reach = np.maximum(np.abs(level.variables.lower), np.abs(level.variables.upper))
        sizes[level.symbol] = np.where((reach > 0) & (reach < 1), reach, 1.0)
    scales = tuple(_measure(level, original, sizes) for level in original.levels)
    if previous and all(new.is_near(old) for new, old in zip(scales, previous.scales, strict=True)):
        return replace(previous, original=original, form=replace(previous.form, parameters=original.parameters))
    units: Point = {level.symbol: own.variables for level, own in zip(original.levels, scales, strict=True)}
    for level, own in zip(original.followers, scales[1:], strict=True):
        units[level.u] = own.objective / np.pad(
            own.inequalities, (0, level.u.size - len(own.inequalities)), constant_values=1
        )
        units[level.v], units[level.w] = own.objective / own.equalities, own.objective / own.cones
    changes: dict[Symbol, Operand] = {s: s.expression * unit for s, unit in units.items() if (unit != 1).any()}
    leader, *followers = (
        _divide(level, own, changes, level is original.leader)
        for level, own in zip(original.levels, scales, strict=True)
    )
    return Scaled(original, StandardForm(leader, tuple(followers), original.parameters), scales, units)


def _divide(level: Level, scales: Scales, changes: dict[Symbol, Operand], is_leader: bool) -> Level:
    level = level.substitute(changes) if any(map(level.uses, changes)) else level
    objective = level.objective if is_leader else Tape(level.objective).varying_part([level.symbol])
    starts = np.cumsum([0, *(block.expression.size for block in level.cones)])
    return replace(
        level,
        objective=objective * (1 / scales.objective),
        inequalities=level.inequalities * (1 / scales.inequalities),
        equalities=level.equalities * (1 / scales.equalities),
        cones=tuple(
            replace(block, expression=block.expression * (1 / scales.cones[start:stop]))
            for block, start, stop in zip(level.cones, starts, starts[1:], strict=False)
        ),
        helpers=tuple(
            replace(h, tight=h.tight * np.repeat(1 / scales.variables[h.entries], h.tight.size // len(h.entries)))
            if (scales.variables[h.entries] != 1).any()
            else h
            for h in level.helpers
        ),
    )


def _measure(level: Level, form: StandardForm, sizes: Point) -> Scales:
    chosen = (
        [level.symbol] if level is not form.leader else [*(other.symbol for other in form.levels), *form.multipliers]
    )
    units = np.ones(level.symbol.size)
    if level.helpers:
        tape = Tape(stack(helper.tight for helper in level.helpers))
        entries = join(np.repeat(h.entries, h.tight.size // len(h.entries)) for h in level.helpers)
        for _ in range(3):
            weights = _weights(tape, chosen, {**sizes, level.symbol: sizes[level.symbol] * units})
            units[entries] = _rounded(row_max(weights, weights.data), 6)
    weights = _weights(level.tape, chosen, {**sizes, level.symbol: sizes[level.symbol] * units})
    largest, inequalities, equalities, entries = level.parts(row_max(weights, weights.data))
    # An objective that spans many orders keeps its small terms visible, at the price of large ones.
    terms = weights.data[: weights.indptr[1]]
    smallest = terms[terms > 1e-12 * largest[0]].min(initial=largest[0])
    objective = np.clip(1e3 * smallest, 1e-6 * largest, largest)
    cones, start = [], 0
    for block in level.cones:
        own = entries[start : start + block.expression.size].reshape(block.count, -1)
        cones.append(np.repeat(own.max(axis=1), block.dimension))
        start += block.expression.size
    return Scales(
        float(_rounded(objective)[0]),
        _rounded(inequalities),
        _rounded(equalities),
        _rounded(join(cones)),
        units,
        float(largest[0]) or 1.0,
    )


def _weights(tape: Tape, chosen: list[Symbol], sizes: Point) -> sp.csr_array:
    """The size of each term of each output: of those with a chosen variable, if the output has any."""
    depends = tape.column_degrees(tape.mask(chosen)) > 0
    size = np.ones(tape.width)
    for symbol, columns in tape.symbols.items():
        size[columns] = sizes.get(symbol, 1.0)

    def weigh(rows: sp.csr_array) -> sp.csr_array:
        rows = keep_entries(rows, depends[rows.indices] | ~np.repeat(row_any(rows, depends), np.diff(rows.indptr)))
        return sp.csr_array((np.abs(rows.data) * size[rows.indices], rows.indices, rows.indptr), shape=rows.shape)

    for layer in tape.layers:
        inner = [row_max(weights, weights.data) for weights in map(weigh, layer.arguments)]
        if layer.operation in ("multiply", "abs", "reciprocal") or (layer.operation == "power" and layer.exponent <= 2):
            size[layer.columns] = np.nan_to_num(layer.value(inner), posinf=1.0)
        elif layer.operation == "power":
            size[layer.columns] = np.minimum(inner[0], 1.0) ** layer.exponent * np.maximum(inner[0], 1.0) ** 2
        elif layer.operation != "log":
            size[layer.columns] = np.minimum(np.max(inner, axis=0), 1.0)
    return weigh(tape.outputs)


def _rounded(sizes: Array, leeway: int = 3) -> Array:
    """Powers of two, which scale without rounding error; one wherever that is near enough."""
    exponents = np.round(np.log2(np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)))
    return np.where(np.abs(exponents) <= leeway, 1.0, 2.0**exponents)
