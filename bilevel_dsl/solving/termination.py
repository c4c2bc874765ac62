"""Says why a solve ended, and what to try."""

from bilevel_dsl.solving.run import Run
from bilevel_dsl.verification.claims import Status


def termination(run: Run) -> str:
    parts = [_reason(run)]
    if run.claims.status == Status.UNVERIFIED:
        parts += run.followers.doubts[:1] or ["the follower's response is not proved optimal; tighter bounds may help"]
    elif not run.claims.is_decided:
        parts += [*run.claims.bounds.refusals, *run.followers.doubts][:1]
    if run.lost_starts:
        parts.append(f"{run.lost_starts} of the starts were lost with their workers")
    return "; ".join(dict.fromkeys(parts))


def _reason(run: Run) -> str:
    status = run.claims.status
    if status == Status.OPTIMAL:
        return "proved optimal"
    if status == Status.UNBOUNDED:
        return "the objective improves without end along the ray"
    if status != Status.INFEASIBLE and run.clock.searching.passed:
        return "interrupted" if run.clock.interrupted else "time limit reached"
    if run.termination:
        return run.termination
    if not run.claims.incumbent:
        return "no bilevel feasible point was found; give the variables a feasible .value to start from"
    if run.options.method == "auto":
        return "the methods for points finished, and no proof is in reach; problem.explain() says why"
    return "the method finished; method='auto' also tries a proof"
