"""The scheduler: a weighted round robin over the methods, until the gap closes, a limit is reached, or all have ended.

Each method is a generator, and runs for one slice of counted work at a time. A slice grows with the method's weight.
It doubles after the method has gained something, and shrinks while it does not. Nothing here is decided by the wall
clock, so the schedule is the same under any load.
"""

import math
from contextlib import ExitStack, closing
from itertools import islice

from bilevel_dsl.methods.contract import PROOF_WORK, Bound, Pause
from bilevel_dsl.solving.course import Course
from bilevel_dsl.solving.run import BETTER_POINT, Run
from bilevel_dsl.solving.starts import proposals
from bilevel_dsl.solving.strategy import ModelClass, Stage

# A slice has this much work for each unit of weight, or this share of the work so far if that is more.
_SLICE_WORK, _SLICE_GROWTH = 0.2, 0.05
# A model with fewer things to branch on than this is soon proved, so its first slices are shorter in proportion,
# and those of a heuristic that gains nothing shrink to a weight of one.
_SMALL_MODEL = 100
# They keep this share of their length, in which descent converges before a proof settles for a point within its gap.
_SHORTEST_FIRST = 0.15
# After a gain, a method's next slice is this many times longer. After none, it loses that and half, down to this.
_REWARD, _LEAST = 2.0, 0.25
# An exact method shows no gain during its presolve or a dive, so its slices are only halved, and down to this.
_LEAST_IF_EXACT = 0.5
# A rising bound is a gain if its pace would close the gap in this many times the work that is left.
_PROSPECT = 2.0
# A heuristic has stalled after this share of the limit without a gain, or after this much work if there is no limit.
_STALL_SHARE, _STALL_WORK = 0.5, 5.0
# With no limit and no proof under way, all have stalled once the best point has stood for as long as it took to find,
# and at least for this much work.
_STANDING_WORK = 3.0
# Without a limit, no heuristic gets more work than this. While there is no point, every method gets that much.
_MOST_WORK = 30.0
# An exact method must show a finite bound within this share of the limit, or within this much work.
_TRIAL_SHARE, _TRIAL_WORK = 0.2, 3.0
# Its pace is judged once it has had this much work, or the second amount if it shows its bound late.
_WARM_UP_WORK, _LATE_WARM_UP_WORK = 6.0, 10.0
# The bound of a tree stands still through a long dive. So within this relative gap, it gets this much work first.
_NEAR_GAP, _NEAR_WARM_UP_WORK = 0.1, 16.0
# After that, it is judged again after each so much work.
_JUDGED_EVERY = 2.0

_STALLED = "all methods have stalled; a longer time_limit or work_limit, more starts or another seed may find more"
_OFF_COURSE = "the proof was not on course to end soon; time_limit or work_limit can give it more"
_NO_BOUND = "the {} found no bound; bound the variables, raise time_limit, or see problem.explain()"


class _Task:
    """A stage, its generator, and what it has gained for its work."""

    def __init__(self, run: Run, stage: Stage, has_workers: bool = True) -> None:
        self._run, self.stage, self.proposals = run, stage, proposals(run, stage, has_workers)
        self.is_closing_in = False
        """An exact method has halved the gap in its last slice, and so has the next one too."""
        self._work = self._idle_work = 0.0
        self._boost, self._gained_value = 1.0, math.inf
        self._course, self._has_bound = Course(), False
        size = (1 + run.workspace.structure.branching_size) / _SMALL_MODEL
        self._first_slice = _SLICE_WORK * min(max(size, _SHORTEST_FIRST), 1.0)
        self._least_boost = min(_LEAST, 1 / stage.weight) if size < 1 else _LEAST
        # Only then do the methods end by rules of our own. One that the user named runs to its own end.
        self._is_open_ended = run.options.method == "auto" and not run.clock.limited

    def run_slice(self, is_proving: bool) -> str | None:
        """Returns why the stage has ended, if it has. `is_proving` says that an exact method is still under way."""
        run, claims, clock = self._run, self._run.claims, self._run.clock
        if self.stage.is_last_resort and claims.incumbent:
            return ""
        if not self.stage.is_exact and claims.value < self._gained_value - BETTER_POINT * claims.magnitude:
            self._boost = min(self._boost, 1.0)  # Its gain has been outdone.
        began, began_seconds = clock.work, clock.elapsed
        length = self.stage.weight * max(self._first_slice, _SLICE_GROWTH * began) * self._boost
        clock.slice_ends = began + min(length, max(self._allowance(is_proving), _SLICE_WORK))
        value_before, bound_before = self._best_value, claims.bound
        ended = self._take_proposals()
        spent = clock.work - began
        self._work += spent
        run.seconds[self.stage.method.name] += clock.elapsed - began_seconds
        has_halved_gap = claims.value - claims.bound < (value_before - bound_before) / 2 < math.inf
        self.is_closing_in = self.stage.is_exact and has_halved_gap
        if self._has_gained(value_before, bound_before, spent):
            self._boost, self._idle_work = _REWARD, 0.0
        elif self.stage.is_exact:
            self._boost = max(self._boost / 2, _LEAST_IF_EXACT)
        else:
            self._boost = max(min(self._boost, 1.0) / 2, self._least_boost)
            self._idle_work += spent
        if ended is not None or run.options.method != "auto":
            return ended
        return self._why_proof_ends() if self.stage.is_exact else self._why_heuristic_ends(is_proving)

    @property
    def _best_value(self) -> float:
        """Of the incumbent, even if its response is not proved."""
        return self._run.claims.incumbent.value if self._run.claims.incumbent else math.inf

    @property
    def _warm_up(self) -> float:
        claims = self._run.claims
        if claims.value - claims.bound < _NEAR_GAP * claims.magnitude:
            return _NEAR_WARM_UP_WORK
        return _LATE_WARM_UP_WORK if self.stage.method.bounds_late else _WARM_UP_WORK

    def _take_proposals(self) -> str | None:
        run, began = self._run, self._run.clock.work
        while not run.is_finished:
            try:
                start, proposal = next(self.proposals)
            except StopIteration as end:
                return end.value or ""
            if refusal := run.take(proposal, self.stage.method, start):
                return refusal
            if isinstance(proposal, Bound):
                self._course.record(self._work + run.clock.work - began, run.claims.bound)
                self._course.done = proposal.done
                self._has_bound |= proposal.value > -math.inf
            if isinstance(proposal, Pause) or run.clock.slice_is_over():
                break
        return None

    def _has_gained(self, value_before: float, bound_before: float, spent: float) -> bool:
        claims, value = self._run.claims, self._best_value
        if value < min(value_before, self._gained_value - BETTER_POINT * claims.magnitude):
            self._gained_value = value
            return True
        if not claims.bound > bound_before:
            return False
        left = min(max(self._run.clock.limit - self._run.clock.work, spent), _MOST_WORK)
        return (claims.bound - bound_before) * _PROSPECT * left > (value - claims.bound) * spent

    def _allowance(self, is_proving: bool) -> float:
        """The work that is left before the stage is judged again."""
        run = self._run
        if not self._is_open_ended:
            return math.inf
        if self.stage.is_exact:
            return max(self._warm_up - self._work, _JUDGED_EVERY)
        if run.claims.value == math.inf:
            return _MOST_WORK - self._work
        stands_until = math.inf if is_proving else run.improved_at + max(run.improved_at, _STANDING_WORK)
        return min(_MOST_WORK - self._work, _STALL_WORK - self._idle_work, stands_until - run.clock.work)

    def _why_heuristic_ends(self, is_proving: bool) -> str | None:
        clock = self._run.clock
        patience = _STALL_SHARE * clock.limit if clock.limited else _STALL_WORK
        is_idle = self._idle_work > patience and self._run.claims.value < math.inf
        return _STALLED if is_idle or self._allowance(is_proving) <= 0 else None

    def _why_proof_ends(self) -> str | None:
        claims, clock, method = self._run.claims, self._run.clock, self.stage.method
        if claims.value == math.inf:
            return _OFF_COURSE if self._is_open_ended and self._work >= _MOST_WORK else None
        trial = _TRIAL_SHARE * clock.limit if clock.limited else _TRIAL_WORK
        if not self._has_bound and self._work > trial and not method.bounds_late:
            return _NO_BOUND.format(method.title)
        if not self._is_open_ended or self._work < self._warm_up:
            return None
        return _OFF_COURSE if clock.work + self._course.work_needed(self._work, claims.value) > PROOF_WORK else None


def schedule(run: Run, strategy: ModelClass) -> None:
    structure, options = run.workspace.structure, run.options
    # An endless start would hold a worker to the end, and starve an exact method that has work for it.
    is_pool_taken = False
    if options.is_parallel and not options.starts and (first := next(strategy.exact_stages(structure), None)):
        is_pool_taken = first.method.is_parallel(structure)
    waiting = (_Task(run, stage, stage.is_exact or not is_pool_taken) for stage in strategy.stages(structure))
    successors = (_Task(run, stage) for stage in islice(strategy.exact_stages(structure), 1, None))
    queue: list[_Task] = []
    with ExitStack() as cleanup:
        while not run.is_finished:
            if task := next(waiting, None):
                cleanup.enter_context(closing(task.proposals))
                is_proving = bool(strategy.exact)
            elif queue:
                task = queue.pop(0)
                is_proving = any(other.stage.is_exact for other in queue)
            else:
                return
            ended = task.run_slice(is_proving)
            if ended is None:
                queue.insert(0 if task.is_closing_in else len(queue), task)
                continue
            task.proposals.close()
            if ended and not (ended == _STALLED and run.termination):  # Why the proof ended says more.
                run.termination = ended
            if not task.stage.is_exact or run.is_finished:
                continue
            if run.claims.incumbent and run.workspace.is_out_of_scale(run.claims.incumbent.point):
                return  # The work is better spent in a scale that fits.
            if ended != _OFF_COURSE and (successor := next(successors, None)):
                cleanup.enter_context(closing(successor.proposals))
                queue.append(successor)
