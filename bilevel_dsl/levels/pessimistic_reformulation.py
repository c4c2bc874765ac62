"""The pessimistic problem, min over x of max over optimal responses y of F(x, y), as an optimistic one.

    minimise    F(x, y)   over x, a reference response r in Y(x), and y
    subject to  y maximises F(x, .) over {y in Y(x): f(x, y) <= f(x, r)}

Y(x) is the follower's feasible set, and f its objective. The set that this adversary picks from holds every optimal
response, and only those if r is optimal. So the leader does best with an optimal r, and the two values agree wherever
the follower has an optimum. Each row of the leader's that holds a response gets one more adversary, which maximises it.

That is for a linear or an integer follower. For a convex quadratic one, r is a follower's response itself, and the
optimal responses are the feasible y with the same Q y (Q is the Hessian) and no greater linear cost.
`check_supported` has the premises.

Source: Zeng, "A practical scheme to compute the pessimistic bilevel optimization problem", INFORMS Journal on
Computing 32(4), 2020.
"""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_dsl.compiler.standard_form import Level, StandardForm, plain_level
from bilevel_dsl.errors import ModelError
from bilevel_dsl.ir.calculus import gradient
from bilevel_dsl.ir.cones import Cones
from bilevel_dsl.ir.expression import Expression, Operand, Point, Symbol, by_symbol, join, stack
from bilevel_dsl.ir.program import Variables
from bilevel_dsl.ir.tape import Tape, substitute
from bilevel_dsl.structure.record import Kind, Structure
from bilevel_dsl.structure.uniqueness import least_hessian

# Each row that a response enters costs a copy of the followers. More rows than this are refused, if the copies would
# also have more variables than this.
_MOST_ROWS, _MOST_COPIES = 200, 20_000


@dataclass(frozen=True)
class Reformulation:
    """`form` is the optimistic problem. Its `adversaries` are its last followers, that of the objective first."""

    original: StandardForm
    form: StandardForm
    chosen_by_leader: tuple[Level, ...]
    adversaries: int

    def lifted(self, point: Point) -> Point:
        """A point of `form` with this x, and with these responses as the reference and as every adversary's."""
        levels = (self.original.leader, *self.chosen_by_leader)
        responses = join(point[f.symbol] for f in self.original.followers)
        copies = {level.symbol: responses for level in self.form.followers[-self.adversaries :]}
        return self.form.origin() | point | copies | {self.form.leader.symbol: join(point[f.symbol] for f in levels)}

    def lowered(self, point: Point) -> Point:
        """x, and the responses that are worst for the objective."""
        x, followers = self.original.leader.symbol, self.original.followers
        worst = point[self.form.followers[-self.adversaries].symbol]
        return {x: point[self.form.leader.symbol][: x.size]} | by_symbol([f.symbol for f in followers], worst)


def check_supported(structure: Structure) -> None:
    form, leader = structure.form, structure.form.leader
    responses = [level.symbol for level in form.followers]

    def refuse(what: str) -> None:
        raise ModelError(
            f"pessimistic=True does not cover {what}. It covers independent followers that are linear, "
            "convex quadratic or strictly convex, and integer ones under bounded integers."
        )

    if form.is_game or form.uses_multipliers:
        refuse("followers that depend on each other" if form.is_game else "a leader that uses multipliers")
    for level, kind in zip(form.followers, structure.kinds, strict=True):
        if kind == Kind.INTEGER and not structure.has_countable_leader:
            refuse(f"the integer {level.name} under a leader whose variables are not all bounded integers")
        if kind not in (Kind.LINEAR, Kind.QUADRATIC, Kind.INTEGER):
            refuse(f"the {kind} {level.name}")
        if kind == Kind.QUADRATIC and level.tape.total_degrees()[0] > 2:
            refuse(f"the {level.name}, whose curvature depends on the leader and may vanish")
    for auxiliary in leader.auxiliaries:
        if Tape(auxiliary.tight).degrees(responses).any():
            refuse(f"the atom {auxiliary.atom} of a response in {auxiliary.where}; write it as plain rows if you can")
    varies = leader.tape.column_degrees(leader.tape.mask(responses)) > 0
    if any(layer.operation == "abs" and varies[layer.columns].any() for layer in leader.tape.layers):
        refuse("a nonsmooth atom of a response at the leader's level; write it as plain rows if you can")
    if Tape(leader.cone_entries).degrees(responses).any():
        refuse("a cone of the leader's that holds a response")
    most = max(_MOST_ROWS, _MOST_COPIES // sum(symbol.size for symbol in responses))
    if leader.tape.degrees(responses)[1:].astype(bool).sum() > most:
        refuse(f"more than {most} of the leader's rows that hold a response")


def reformulate(structure: Structure) -> Reformulation:
    form, leader = structure.form, structure.form.leader
    kinds = list(zip(form.followers, structure.kinds, strict=True))
    chosen_by_leader = tuple(level for level, kind in kinds if kind != Kind.QUADRATIC)
    references = [level for level, kind in kinds if kind == Kind.QUADRATIC]
    responses = [level.symbol for level in form.followers]
    is_coupling, is_coupled = (Tape(rows).degrees(responses) > 0 for rows in (leader.inequalities, leader.equalities))
    targets = stack(
        [
            leader.objective,
            leader.inequalities[is_coupling],
            leader.equalities[is_coupled],
            -leader.equalities[is_coupled],
        ]
    )
    adversaries, worst = zip(*(_adversary(structure, targets[row], row) for row in range(targets.size)), strict=True)
    variables, renaming = _together("x", (leader, *chosen_by_leader))
    new_leader = plain_level(
        "leader",
        variables,
        worst[0],
        stack([leader.inequalities[~is_coupling], *worst[1:], *(level.inequalities for level in chosen_by_leader)]),
        stack([leader.equalities[~is_coupled], *(level.equalities for level in chosen_by_leader)]),
        (*leader.cones, *(block for level in chosen_by_leader for block in level.cones)),
    )
    new_leader, *followers = (level.substitute(renaming) for level in (new_leader, *references, *adversaries))
    return Reformulation(form, StandardForm(new_leader, tuple(followers), {}), chosen_by_leader, len(adversaries))


def _adversary(structure: Structure, target: Expression, number: int) -> tuple[Level, Expression]:
    """The follower that maximises the target over the optimal responses, and the target at its choice."""
    followers = structure.form.followers
    variables, copy = _together(f"worst{number}", followers)
    inequalities, equalities = [], []
    cones: list[Cones] = []
    for level, kind in zip(followers, structure.kinds, strict=True):
        copied, y = level.substitute(copy), level.symbol
        inequalities.append(copied.inequalities)
        equalities.append(copied.equalities)
        cones += copied.cones
        if kind == Kind.QUADRATIC:
            hessian, move = least_hessian(level, structure.analysis.boxes).tocsr(), copy[y] - y.expression
            equalities.append(move.transform(hessian[np.diff(hessian.indptr) > 0]))
            inequalities.append(move.dot(substitute([gradient(level.objective, y)], {y: np.zeros(y.size)})[0]))
        else:
            inequalities.append(copied.objective - level.objective)
    (target,) = substitute([target], dict[Symbol, Operand](copy))
    name = f"adversary {number}"
    return plain_level(name, variables, -target, stack(inequalities), stack(equalities), tuple(cones)), target


def _together(name: str, levels: tuple[Level, ...]) -> tuple[Variables, dict[Symbol, Expression]]:
    """One block for all the levels' variables, and each level's part of it."""
    symbol = Symbol(name, tuple(segment for level in levels for segment in level.symbol.segments))
    ends, first = np.cumsum([level.symbol.size for level in levels]), levels[0].variables
    lower, upper, integer = (join(getattr(f.variables, side) for f in levels) for side in ("lower", "upper", "integer"))
    parts = {f.symbol: symbol.expression[end - f.symbol.size : end] for f, end in zip(levels, ends, strict=True)}
    return replace(first, symbol=symbol, lower=lower, upper=upper, integer=integer.astype(bool)), parts
