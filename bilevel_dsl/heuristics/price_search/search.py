"""The price search: basin hopping over prices x in a polyhedron, for followers who take a cheapest option or path.

There are two kinds of move, and each ends in an LP for the best prices at which the followers keep their choices:

- A few prices jump, and coordinate descent with exact line searches follows.
- A penalty method. The followers first choose partly for the leader's sake, and the prices may leave them some regret.
  Then the penalty on that rises. This moves many prices at once, as is needed where they hold each other in place.

The search sees only the paths that have been generated, so it may overrate a point. Before a point counts as the best,
the shortest paths at it are added, until none is new.
"""

import math

import numpy as np

from bilevel_dsl.heuristics.annealing import Annealer, is_better
from bilevel_dsl.heuristics.face_search.search import FACE_SEARCH, anneal_faces
from bilevel_dsl.heuristics.price_search.choice_set import ChoiceSet, find_choice_set
from bilevel_dsl.heuristics.price_search.pricing_problem import Prices, PricingProblem
from bilevel_dsl.heuristics.starts import starting_point
from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.runtime import work
from bilevel_dsl.ir.tolerances import LP_ACCURACY
from bilevel_dsl.methods.contract import Candidate, Context, Method, Pause, Proposals, Step
from bilevel_dsl.structure.record import Structure

# These shares of the moves are sweeps. An item has few prices, so one at a time does more there than along paths.
_SWEEPS_ON_PATHS, _SWEEPS_ON_ITEMS = 0.25, 0.75
# At most so many prices jump at once, and so many are then set one by one.
_JUMPS, _SWEEP = 4, 100
# The penalty method takes so many steps. The prices that it starts from are blurred by this share, on average.
_PENALTY_STEPS, _BLUR = 3, 0.2
# One in so many moves only generates paths: the followers' true choices, and some that would suit the leader.
_EXPLORE_EVERY = 10
# The best point is proposed once it has stood for so many moves, as verifying it costs about as much.
_STANDING = 15
# Fruitless moves for each price, after which the search pauses, and after which it ends.
_PAUSE, _STALLED = 2, 12


def price_obstacle(structure: Structure) -> str | None:
    if structure.coupling:
        return f"{structure.coupling}, so the followers' choices cannot be valued one by one"
    if structure.not_discrete_choice:
        return structure.not_discrete_choice
    choices = find_choice_set(structure)
    if choices is None:
        return "the followers have no fixed options whose costs to the leader are linear"
    return None if choices.entries.slopes.nnz else "the leader sets no follower's costs"


class _Search(Annealer[Prices]):
    def __init__(self, context: Context, choices: ChoiceSet, start: Array) -> None:
        leader, slopes = context.form.leader, choices.entries.slopes
        count = len(np.unique(slopes.indices))
        super().__init__(context, _PAUSE * count, _STALLED * max(count, _STANDING))
        self._problem, self._start = PricingProblem(context, choices), start
        self._unproposed: Prices | None = None
        self._low, self._high = context.workspace.analysis.boxes[leader.symbol]
        rows = leader.tape.slopes([leader.symbol])[1:]
        self._is_in_rows = abs(rows[np.diff(rows.indptr) > 1]).sum(axis=0) > 0
        self._may_close = ~self._is_in_rows & (choices.direct_costs == 0) & ((slopes < 0).sum(axis=0) == 0)

    def run(self) -> Proposals[bool]:
        """False if an LP is unbounded. It takes a search of the faces to prove that the problem is."""
        yield from self._anneal()
        yield from self._propose()
        yield Step(f"{self._moves} perturbations")
        return self._best > -math.inf

    def _goes_on(self) -> bool:
        return self._best > -math.inf and super()._goes_on()

    def _move(self) -> Proposals[Prices]:
        start = self._perturbed(self._current or self._problem.valued(self._start))
        trial = self._problem.settled(start)
        while math.isfinite(trial.value) and is_better(trial.value, self._best):
            x = self._closed(trial)
            has_grown = self._extend((x, self._problem.choices.tie_weights))
            if self._record((true := self._problem.valued(x)).value):
                self._unproposed = true
            if not has_grown:
                break
            if self._context.slice_is_over():
                yield from self._pause()
            trial = self._problem.settled(trial)
        if trial.value == -math.inf:
            self._best = trial.value
        elif self._fruitless == _STANDING:
            yield from self._propose()
        elif self._fruitless > self._pause_after and self._fruitless % self._pause_after == 0:
            yield from self._pause()
        return trial

    def _pause(self) -> Proposals[None]:
        yield from self._propose()
        yield Pause()

    def _propose(self) -> Proposals[None]:
        best, self._unproposed = self._unproposed, None
        if best and best.value < self._context.best.value:
            yield Candidate({self._context.form.leader.symbol: best.x})

    def _closed(self, prices: Prices) -> Array:
        """Prices that no one pays rise far, so that the many unknown paths through them need not be generated."""
        choices, x = self._problem.choices, prices.x
        if not choices.networks:
            return x
        is_idle = self._may_close & ~self._problem.felt(choices.marks(prices.chosen))
        far = np.abs(choices.options.at(x)[0]).max() / np.abs(choices.entries.slopes.data).max()
        return np.where(is_idle, np.minimum(x + far, self._high), x)

    def _extend(self, *places: tuple[Array, Array]) -> bool:
        """Adds the shortest paths at each pair of prices and weights, and says whether any was new."""
        choices = self._problem.choices
        for x, weights in places:
            choices = choices.extended(x, weights) or choices
        if has_grown := choices is not self._problem.choices:
            self._problem = PricingProblem(self._context, choices)
        return has_grown

    def _perturbed(self, prices: Prices) -> Prices:
        choices, random = self._problem.choices, self._random
        if choices.networks and self._moves % _EXPLORE_EVERY == 0:
            tempting = self._blurred(prices.x), choices.even_weights * random.random()
            self._extend((self._closed(prices), choices.tie_weights), tempting)
            self._current = None  # The new paths may have changed its value.
            return prices
        is_sweep = random.random() < (_SWEEPS_ON_PATHS if choices.networks else _SWEEPS_ON_ITEMS)
        x = self._swept(prices.x) if is_sweep else prices.x
        # A sweep keeps only to the box, and the penalty method's LP brings it back within the leader's rows.
        return self._problem.valued(x if is_sweep and not self._is_in_rows.any() else self._penalised(x))

    def _blurred(self, x: Array, share: float = 1.0) -> Array:
        noise = self._random.exponential(share * _BLUR) * self._random.standard_normal(len(x))
        return np.clip(x * (1 + noise), self._low, self._high)

    def _penalised(self, x: Array) -> Array:
        weights = self._problem.choices.even_weights / (1 + self._random.exponential())
        for share in 0.5 ** np.arange(_PENALTY_STEPS):
            x = self._problem.penalised(self._blurred(x, share), weights * share)
        return x

    def _swept(self, x: Array) -> Array:
        """In a random order, the first prices jump to any breakpoint, and the others go to their best."""
        choices, random = self._problem.choices, self._random
        x, (costs, leader_costs), ties = x.copy(), choices.options.at(x), choices.tie_weights[choices.group]
        moving, jumps = self._problem.felt(np.ones(len(costs))), random.integers(1, 1 + _JUMPS)
        for rank, price in enumerate(random.permutation(np.flatnonzero(moving))[: jumps + _SWEEP]):
            line, room = self._problem.line(price), (self._low[price] - x[price], self._high[price] - x[price])
            steps, values = line.profile(costs, leader_costs, ties, room, random)
            values += choices.direct_costs[price] * steps
            options = steps if rank < jumps else steps[values <= values.min() + LP_ACCURACY]
            step = options[random.integers(len(options))]
            x[price] += step
            work.charge(work.LINE_SEARCH, len(line.options))
            costs[line.options] += step * line.slopes
            leader_costs[line.options] += step * line.leader_slopes
        return x


def _over_prices(context: Context) -> Proposals[None]:
    start = yield from starting_point(context)
    choices = find_choice_set(context.structure)
    assert choices is not None
    is_bounded = yield from _Search(context, choices, start[context.form.leader.symbol]).run()
    if not is_bounded:
        yield from anneal_faces(context, start)


def _obstacle(structure: Structure) -> str | None:
    return FACE_SEARCH.obstacle(structure) or price_obstacle(structure)


def _goes_first(structure: Structure) -> bool:
    """A large model is seldom proved, so the search decides the answer."""
    return structure.is_large


PRICE_SEARCH = Method(
    "price search",
    "search",
    _obstacle,
    _over_prices,
    title="price search",
    goes_first=_goes_first,
    restarts=True,
    endless=True,
)
