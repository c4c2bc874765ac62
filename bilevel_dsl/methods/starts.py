"""Where local methods start."""

from dataclasses import replace

import numpy as np

from bilevel_dsl.compiler.boxes import sample
from bilevel_dsl.compiler.standard_form import StandardForm
from bilevel_dsl.ir.expression import Point, Symbol, join, stack
from bilevel_dsl.methods.run import Run
from bilevel_dsl.methods.workspace import BestSolver
from bilevel_dsl.reformulations.parts import continuous, high_point


def generator(run: Run, number: int) -> np.random.Generator:
    """Each start has its own stream, so that it is the same wherever and whenever it runs."""
    return np.random.default_rng([int(run.options.seed), number])


def target(run: Run, number: int, given: Point) -> Point:
    """The user's values, or else zero, for the first start; a random point of the bounds for the others."""
    if number == 0:
        return run.responder.admissible(given)
    random, boxes = generator(run, number), run.workspace.analysis.boxes
    return run.responder.admissible({level.symbol: sample(boxes[level.symbol], random) for level in run.form.levels})


def answered(run: Run, point: Point) -> Point:
    """The point with the followers' responses. Where they have none, x first moves to where all levels are feasible."""
    response = run.settle(point, ties=False)
    if response is None or (not run.incumbent and not run.referee.holds(response)):
        solver, symbol = run.workspace.keep("nearest", lambda: _nearest(run.form, run.workspace.nlp))
        wanted = join(point[level.symbol] for level in run.form.levels)
        answer = solver.solve({**point, symbol: wanted}, tolerance=1e-9, **run.budget.searching())
        if answer.point is not None and np.isfinite(answer.point).all():
            point = run.responder.admissible(point | solver.program.unpack(answer.point))
            response = run.settle(point, ties=False) or response
    return response or point | {level.u: np.ones(level.u.size) for level in run.form.followers}


def _nearest(form: StandardForm, nlp: str) -> tuple[BestSolver, Symbol]:
    variables = stack(level.symbol.expression for level in form.levels)
    wanted = Symbol.vector("wanted", variables.size)
    weights = np.where(np.arange(variables.size) < form.leader.visible, 1.0, 1e-3)
    program = continuous(high_point(form))
    parameters = {**program.parameters, wanted: np.zeros(wanted.size)}
    distance = ((variables - wanted.expression) ** 2).dot(weights)
    return BestSolver(replace(program, objective=distance, parameters=parameters), nlp), wanted
