"""What each kind of Newton's method for one convex follower offers, and which suits a large one."""

from typing import Any, Protocol

import numpy as np

from bilevel_dsl.compiler.standard_form import Level
from bilevel_dsl.ir.deadline import Deadline
from bilevel_dsl.ir.expression import Array, Point
from bilevel_dsl.ir.program import Program
from bilevel_dsl.lower_level.interior.method import InteriorNewton
from bilevel_dsl.lower_level.working_sets.kinks import KinkedNewton
from bilevel_dsl.lower_level.working_sets.resting_places import RestingPlaces
from bilevel_dsl.lower_level.working_sets.vertices import VertexNewton

# Working sets pay once forming the whole Hessian takes so many products.
_DENSE_WORK = 5e5
# Vertices pay from so many variables on, if those are this many times more than the forms.
_MANY_VARIABLES, _FEW_FORMS = 5000, 8
# Our own interior points pay from so many products on, counting the rows too. Their dense factor may cost the second
# times as many, and have no more columns than the third.
_INTERIOR_WORK, _FACTOR_SHARE, _LARGEST_CORE = 1.2e6, 30, 4000
# They also pay from so many entries of cones on, where polishing a solver's answer costs far more than finding it.
_MANY_CONE_ENTRIES = 500


class Newton(Protocol):
    """Each has its own kind of state, which `start` makes from a rough response."""

    def start(self, point: Point) -> Any: ...
    def solve(self, state: Any, point: Point, deadline: Deadline, /) -> Any | None: ...
    def response(self, state: Any, point: Point, /) -> Point: ...
    def pull_back(self, state: Any, point: Point, weights: Point, /) -> Point: ...
    def curvatures(self, state: Any, point: Point, /) -> Array: ...


def for_large_follower(level: Level, program: Program) -> Newton | None:
    """`program` is the level on its own."""
    lengths = [np.diff(argument.indptr).astype(float) for layer in level.tape.layers for argument in layer.arguments]
    work = sum(own @ own for own in lengths)
    if work > _DENSE_WORK and (places := RestingPlaces.of(level, list(program.parameters))):
        return KinkedNewton(level, program, places)
    has_few_forms = program.size > max(_MANY_VARIABLES, _FEW_FORMS * sum(np.count_nonzero(own) for own in lengths))
    if has_few_forms and VertexNewton.suits(level):
        return VertexNewton(level, program)
    work += np.square(np.diff(level.tape.outputs.indptr)[1:].astype(float)).sum()
    has_many_cones = level.w.size > _MANY_CONE_ENTRIES
    if not (work > _INTERIOR_WORK or has_many_cones) or not InteriorNewton.suits(level):
        return None
    interior = InteriorNewton(level, program)
    core = len(interior.equations.core)
    if interior.equations.is_sparse:
        return interior if has_many_cones else None
    return interior if core <= _LARGEST_CORE and (has_many_cones or core**3 / 3 <= _FACTOR_SHARE * work) else None
