"""The blocks that single-level programs are assembled from, and operations on whole programs.

Throughout the package, the leader minimises F(x, y) subject to G <= 0 and H = 0. A follower minimises f(x, y) subject
to g <= 0, h = 0 and cones, whose multipliers are u, v and w. Its Lagrangian is L.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bilevel_dsl.certify.ladder import Proof
from bilevel_dsl.compiler.standard_form import Level, StandardForm
from bilevel_dsl.ir.backend import Outcome, Solution
from bilevel_dsl.ir.cones import Cones
from bilevel_dsl.ir.expression import Array, Expression, Operand, Point, Symbol, add, lift, stack
from bilevel_dsl.ir.intervals import Boxes, ranges
from bilevel_dsl.ir.program import Constraints, Pairs, Program, Variables
from bilevel_dsl.ir.tape import Tape, substitute

Block = Variables | Constraints | Cones | Pairs

HIDDEN_GAP = "a multiplier just outside its bound hid a duality gap"
# A solver's answer is doubted if moving its point into the bounds moves a row by this much, far beyond its tolerance.
_MOVED_ROW = 1e-6


def assemble(name: str, objective: Expression, blocks: Sequence[Block], parameters: Point) -> Program:
    return Program(
        name,
        objective,
        tuple(block for block in blocks if isinstance(block, Variables)),
        tuple(block for block in blocks if isinstance(block, Constraints)),
        tuple(block for block in blocks if isinstance(block, Cones)),
        tuple(block for block in blocks if isinstance(block, Pairs)),
        parameters,
    )


def extended(program: Program, blocks: Sequence[Block]) -> Program:
    """The program with more blocks, each after those of its kind."""
    present: list[Block] = [*program.variables, *program.constraints, *program.cones, *program.pairs]
    return assemble(program.name, program.objective, [*present, *blocks], dict(program.parameters))


def bounded(program: Program, boxes: Boxes) -> Program:
    """The program with its variables held to these boxes too."""
    sides = ((block, boxes.get(block.symbol, (-np.inf, np.inf))) for block in program.variables)
    variables = (
        replace(b, lower=np.maximum(b.lower, low), upper=np.minimum(b.upper, high)) for b, (low, high) in sides
    )
    return replace(program, variables=tuple(variables))


def without_idle_rows(program: Program) -> Program:
    """Without the inequalities that the variables' bounds imply."""
    boxes = {block.symbol: (block.lower, block.upper) for block in program.variables}

    def needed(rows: Constraints) -> Constraints:
        can_bind = rows.equality | (ranges(rows.expression, boxes)[1] > 0)
        return replace(rows, expression=rows.expression[can_bind])

    return replace(program, constraints=tuple(map(needed, program.constraints)))


def side_by_side(program: Program, copies: int) -> Program:
    """Copies of a program without cones or pairs. Their variables, and their parameters, lie end to end."""
    w = Symbol.vector("copies", copies * program.size)
    p = Symbol.vector("given", copies * sum(symbol.size for symbol in program.parameters))
    parts = []
    for variables, given in zip(*(np.split(np.arange(symbol.size), copies) for symbol in (w, p)), strict=True):
        names: dict[Symbol, Operand] = {s: w.expression[at] for s, at in program.unpack(variables).items()}
        names |= {s: p.expression[at] for s, at in program.unpack_parameters(given).items()}
        parts.append(program.substitute(names))
    whole = Variables.of(w, *(np.tile(data, copies) for data in (*program.bounds, program.integer)))
    rows = tuple(block for part in parts for block in part.constraints)
    objective = add([part.objective for part in parts])
    return Program(program.name, objective, (whole,), rows, parameters={p: np.zeros(p.size)})


def feasibility(form: StandardForm) -> list[Block]:
    """Every level's variables and constraints."""
    blocks: list[Block] = []
    for level in form.levels:
        blocks += [level.variables, *level.constraints, *level.cones]
    return blocks


def multiplier_variables(level: Level) -> list[Variables]:
    return [Variables.of(level.u, lower=0.0), Variables.of(level.v), Variables.of(level.w)]


def multipliers(level: Level) -> list[Block]:
    """u >= 0, v free, and w in the dual cones."""
    pairs = zip(level.cones, level.cone_multipliers(), strict=True)
    duals = [cones.dual(f"multipliers of {cones.name}", w) for cones, w in pairs]
    return [*multiplier_variables(level), *duals]


def continuous(program: Program) -> Program:
    return replace(program, variables=tuple(Variables.of(b.symbol, b.lower, b.upper) for b in program.variables))


def high_point(form: StandardForm) -> Program:
    """The relaxation that asks the followers to be feasible only."""
    duals = [block for level in form.followers for block in multipliers(level)] if form.uses_multipliers else []
    return assemble("the high-point relaxation", form.leader.objective, feasibility(form) + duals, form.parameters)


@dataclass(frozen=True)
class Relaxable:
    """A program with the parameter `t`, and for each dual copy z the follower's entries that it copies."""

    program: Program
    t: Symbol
    copies: tuple[tuple[Symbol, Symbol, Array], ...] = ()

    def start(self, point: Point, t: float) -> Point:
        """The point (x, y, y, u) from (x, y, u)."""
        return {**point, self.t: np.array([t]), **{z: point[y][entries] for z, y, entries in self.copies}}

    def within_bounds(self, answer: Solution) -> Solution:
        """The answer, or a failure if it meets its rows only by lying just outside its bounds.

        Ipopt may pass a bound by a rounding error. A multiplier of -1e-16 times a huge g(x, z) then hides a gap.
        """
        if answer.outcome != Outcome.SOLVED or answer.point is None:
            return answer
        program, inside = self.program, np.clip(answer.point, *self.program.bounds)
        before, after = (program.tape({**program.parameters, **program.unpack(w)})[1:] for w in (answer.point, inside))
        if (np.abs(after - before) > _MOVED_ROW * (1 + np.abs(before))).any():
            return replace(answer, point=inside, outcome=Outcome.FAILED, message=HIDDEN_GAP)
        return answer


class DualCopy:
    """The copy z of a follower's variables, at which its Lagrangian is stationary.

    With a proof, z is confined to the box, the region and the domains on which that proof holds. When `lean`,
    the entries in which L is affine are set to zero: stationarity says that L does not depend on them.
    """

    def __init__(self, level: Level, proof: Proof | None, lean: bool = False) -> None:
        y, tape = level.symbol, level.tape
        name = "z" + y.name[1:]
        self.level, self.entries = level, np.arange(y.size)
        self.symbol = Symbol(name, tuple((f"z_{label.lstrip('_')}", shape) for label, shape in y.segments))
        limits = stack([level.domains, proof.region] if proof else [])
        limits = limits[Tape(limits).degrees([y]) > 0]
        if lean:
            curved = np.flatnonzero(tape.column_degrees(tape.mask([y])) > 1)
            domains = Tape(limits)
            needed = tape.entries(y, tape.feeding(curved)) | domains.entries(
                y, domains.feeding(domains.outputs.indices)
            )
            self.entries = np.flatnonzero(needed)
            self.symbol = Symbol.vector(name, len(self.entries))
        self._z = self.symbol.expression.scatter(self.entries, y.size)
        box = proof.box if proof and proof.pseudoconvex else (np.full(y.size, -np.inf), np.full(y.size, np.inf))
        low, high = _with_simple_rows(limits, y, *box)
        open_rows = limits[ranges(limits, {y: (low, high)})[1] > 0] if limits.size else lift(np.zeros(0))
        self.blocks: list[Block] = [
            Variables.of(self.symbol, low[self.entries], high[self.entries]),
            Constraints(f"{level.name}'s domain at z", self.at_z(open_rows)[0]),
        ]

    def at_z(self, *expressions: Expression) -> list[Expression]:
        return substitute(expressions, {self.level.symbol: self._z})

    @property
    def record(self) -> tuple[Symbol, Symbol, Array]:
        return self.symbol, self.level.symbol, self.entries


def _with_simple_rows(rows: Expression, symbol: Symbol, low: Array, high: Array) -> tuple[Array, Array]:
    """The box, cut by those rows <= 0 that hold one entry of the symbol and nothing else."""
    tape, low, high = Tape(rows), low.copy(), high.copy()
    if symbol in tape.symbols:
        slopes = tape.outputs[:, tape.symbols[symbol]]
        simple = (np.diff(slopes.indptr) == 1) & (np.diff(rows.matrix.indptr) == 1)
        slopes = slopes[simple]
        limits = -rows.constant[simple] / slopes.data + 0.0
        np.maximum.at(low, slopes.indices[slopes.data < 0], limits[slopes.data < 0])
        np.minimum.at(high, slopes.indices[slopes.data > 0], limits[slopes.data > 0])
    return low, high
