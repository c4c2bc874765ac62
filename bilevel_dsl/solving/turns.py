"""Gives the stages of the plan their turns, until the gap closes, the time ends, or all have stalled."""

import math
from contextlib import ExitStack, closing

from bilevel_dsl.methods.contract import Pause
from bilevel_dsl.solving.plan import Stage
from bilevel_dsl.solving.run import Run
from bilevel_dsl.solving.starts import proposals
from bilevel_dsl.verification.points import PROOF_SECONDS

# A turn lasts this many seconds for each share, or this part of the time so far if that is longer.
_TURN_SECONDS, _TURN_GROWTH = 0.2, 0.05
# After a gain, a stage's next turn is this many times longer. After none, it is half the last, down to this part.
_REWARD, _LEAST = 2.0, 0.25
# A gain is a point that is better by this share of the value,
_BETTER_POINT = 1e-4
# or a bound that rises at such a pace that it would close the gap in this many times the time that is left.
_PROSPECT = 2.0
# A stage has stalled when it has spent this share of the time limit without a gain, or these seconds if there is none.
_STALL_SHARE, _STALL_SECONDS = 0.5, 5.0
# Without a time limit, no stage gets more than this, and while there is no point it gets all of it.
_MOST_SECONDS = 30.0
# The same two, for the trial within which a proof must show a finite bound.
_TRIAL_SHARE, _TRIAL_SECONDS = 0.2, 3.0
_STALLED = "all methods have stalled"


class _Player:
    """A stage, its generator, and how it has used its time."""

    def __init__(self, run: Run, stage: Stage) -> None:
        self._run, self.stage, self.proposals = run, stage, proposals(run, stage)
        self.seconds = self._idle = 0.0
        self._boost, self._value = 1.0, math.inf  # The value is that of the last gain.

    def take_turn(self) -> str | None:
        """Returns why the stage has ended, if it has."""
        run, began = self._run, self._run.clock.elapsed
        if self.stage.is_last_resort and not self.stage.proves and run.claims.incumbent:
            return ""
        length = self.stage.share * max(_TURN_SECONDS, _TURN_GROWTH * began) * self._boost
        run.clock.turn_ends = began + min(length, self._allowance() - self.seconds)
        before = run.claims.incumbent.value if run.claims.incumbent else math.inf, run.claims.bound
        ended, seconds = self._play(), run.clock.elapsed - began
        has_gained = self._has_gained(*before, seconds)
        self._boost = _REWARD if has_gained or self.stage.is_steady else max(self._boost / 2, _LEAST)
        self.seconds, self._idle = self.seconds + seconds, 0.0 if has_gained else self._idle + seconds
        return ended if ended is not None else self._stall()

    def _play(self) -> str | None:
        run = self._run
        while not run.is_finished:
            try:
                start, proposal = next(self.proposals)
            except StopIteration as end:
                return end.value or ""
            if refusal := run.take(proposal, self.stage.method.name, start):
                return refusal
            if isinstance(proposal, Pause) or run.clock.turn_is_over():
                break
        return None

    def _has_gained(self, value_before: float, bound_before: float, seconds: float) -> bool:
        claims = self._run.claims
        value = claims.incumbent.value if claims.incumbent else math.inf
        if value < min(value_before, self._value - _BETTER_POINT * claims.magnitude):
            self._value = value
            return True
        if not claims.bound > bound_before:
            return False
        left = min(self._run.clock.searching.remaining, _MOST_SECONDS)
        return (claims.bound - bound_before) * _PROSPECT * left > (value - claims.bound) * seconds

    def _allowance(self) -> float:
        """A method that the user named runs to its own end."""
        if self._run.clock.limited or self._run.options.method != "auto":
            return math.inf
        return PROOF_SECONDS if self.stage.proves else _MOST_SECONDS

    def _stall(self) -> str | None:
        run, clock = self._run, self._run.clock
        if self.seconds >= self._allowance():
            return "the proof ran out of time; time_limit can give it more" if self.stage.proves else _STALLED
        if run.options.method != "auto" or run.claims.value == math.inf:
            return None
        if not self.stage.proves:
            return _STALLED if self._idle > (_STALL_SHARE * clock.limit if clock.limited else _STALL_SECONDS) else None
        trial = _TRIAL_SHARE * clock.limit if clock.limited else _TRIAL_SECONDS
        is_on_trial = self.stage.is_last_resort or not self.stage.is_steady
        if is_on_trial and run.claims.bound == -math.inf and self.seconds > trial:
            return f"{_STALLED}, and the proof found no bound in its trial"
        return None


def take_turns(run: Run, stages: list[Stage]) -> None:
    with ExitStack() as cleanup:
        players = [_Player(run, stage) for stage in stages]
        for player in players:
            cleanup.enter_context(closing(player.proposals))
        while players and not run.is_finished:
            player = players.pop(0)
            provers = [other for other in players if other.stage.proves and not other.stage.is_last_resort]
            is_waiting = player.stage.proves and player.stage.is_last_resort and provers
            if is_waiting:
                player.seconds = max(player.seconds, *(other.seconds for other in provers))  # Proofs share their time.
            ended = None if is_waiting else player.take_turn()
            if ended is None:
                players.append(player)
                continue
            player.proposals.close()
            if ended and not (ended == _STALLED and run.termination):  # Why the proof ended says more.
                run.termination = ended
            if (
                player.stage.proves
                and run.claims.incumbent
                and run.workspace.is_out_of_scale(run.claims.incumbent.point)
            ):
                return  # The time is better spent in a scale that fits.
