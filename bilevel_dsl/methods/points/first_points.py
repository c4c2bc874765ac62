"""The cheapest points there are: the responses at the user's x, and at the leader's own favourite."""

from bilevel_dsl.ir.registry import Solver
from bilevel_dsl.methods.contract import Candidate, Context, Method, Proposals, needs_vector_cones
from bilevel_dsl.methods.starts import optimise_on_face
from bilevel_dsl.reformulations.parts import high_point

# The leader's favourite is only a guess, so it gets few nodes, and a share of the time up to so many seconds.
_NODES, _SHARE, _SECONDS = 100, 0.1, 5.0


def _run(context: Context) -> Proposals[None]:
    yield Candidate(context.start)
    program = high_point(context.form)
    deadline = context.deadline.within(min(_SHARE * context.deadline.remaining, _SECONDS))
    solver = Solver(program, "highs" if program.features <= {"integer"} else "scip")
    answer = solver.solve(context.form.origin(), nodes=_NODES, **deadline.settings)
    if answer.point is None:
        return
    point = context.followers.admissible(program.unpack(answer.point))
    yield Candidate(point)
    if not context.form.has_integer_follower and (response := context.followers.respond(point)):
        yield from optimise_on_face(context, response)


FIRST_POINTS = Method("first points", "start", needs_vector_cones, _run)
