"""Says why a solve ended without an optimum, and what to try."""

from bilevel_dsl.solving.run import Run
from bilevel_dsl.verification.gate import Status

# So many uses of the time are named.
_LISTED = 4


def termination(run: Run) -> str:
    parts = [_reason(run)]
    if run.claims.status == Status.UNVERIFIED:
        parts += run.followers.doubts[:1] or ["the follower's response is not proved optimal; tighter bounds may help"]
    elif not run.claims.is_decided:
        parts += [*run.claims.bounds.refusals, *run.followers.doubts][:1]
    if run.claims.status == Status.UNKNOWN:
        parts += _without_a_point(run)
    if run.lost_starts:
        parts.append(f"{run.lost_starts} of the starts were lost with their workers")
    return "; ".join(dict.fromkeys(parts))


def _reason(run: Run) -> str:
    status = run.claims.status
    if status == Status.UNBOUNDED:
        return "the objective improves without end along the ray"
    if status != Status.INFEASIBLE and run.clock.searching.passed:
        return run.clock.reason
    if run.termination:
        return run.termination
    if failure := _local_failure(run):
        return failure
    if not run.claims.incumbent:
        return "no bilevel feasible point was found"
    if run.options.method == "auto":
        return "the heuristics finished, and no proof is in reach; problem.explain() says why"
    return "the method finished; method='auto' also tries a proof"


def _local_failure(run: Run) -> str | None:
    """For a named method that solves a reformulation, if none of its local solves converged. Their notes say so."""
    notes = [step.note for step in run.history.steps if step.t is not None]
    if run.options.method == "auto" or not notes or not all(notes):
        return None
    solves = f"{run.workspace.nlp} did not converge on {run.options.reformulation.upper()}"
    remedy = "method='relaxation'" if run.options.method == "direct" else "more starts"
    return f"{solves}, so no point is shown to be a local optimum; try {remedy}, or another backend or reformulation"


def _without_a_point(run: Run) -> list[str]:
    """Where the time went, how near a point came, and what to try."""
    longest = sorted(run.seconds.items(), key=lambda item: -item[1])[:_LISTED]
    parts = ["time spent: " + ", ".join(f"{name} {seconds:.2g} s" for name, seconds in longest)]
    if run.claims.nearest_miss:
        parts.append(run.claims.nearest_miss.text)
    if run.clock.interrupted:
        return parts
    remedies = [f"a longer {run.clock.passed_limit}"] if run.clock.searching.passed else []
    if run.claims.nearest_miss or not remedies:  # A start helps only if points were tried, and failed.
        remedies.append("a feasible .value for each of the leader's variables")
    if run.options.method != "auto":
        remedies.append("method='auto'")
    return [*parts, "try " + ", or ".join(remedies)]
