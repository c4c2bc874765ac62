"""The step with which a local method ends: a walk between faces, from the one that its rough point suggests.

KKT conditions do not show that a nonconvex follower is optimal, so the result is a candidate like any other.
"""

from bilevel_dsl.ir.expression import Point
from bilevel_dsl.ir.runtime.deadline import Deadline
from bilevel_dsl.lower_level.faces import Faces
from bilevel_dsl.methods.contract import Candidate, Context, Proposals
from bilevel_dsl.structure.record import Structure
from bilevel_dsl.workspace import Workspace

# The most faces that one walk visits.
_FACES = 6
# Beyond so many entries in the followers' problems, one face costs as much as a whole descent along the response.
_CHEAP_ENTRIES = 20_000


def has_cheap_faces(structure: Structure) -> bool:
    """Whether the faces are polyhedra, and small enough to be worth solving where descent could follow the response."""
    entries = sum(level.tape.entry_count for level in structure.form.followers)
    return entries <= _CHEAP_ENTRIES and structure.nonlinear_conditions is None


def walk_from(workspace: Workspace, rough: Point, deadline: Deadline) -> Point | None:
    return Faces.at(workspace, rough).descend(rough, _FACES, **deadline.settings)


def optimise_on_face(context: Context, rough: Point, logged: bool = True) -> Proposals[Point | None]:
    point = walk_from(context.workspace, rough, context.deadline)
    if point:
        yield Candidate(point, logged=logged)
    return point
