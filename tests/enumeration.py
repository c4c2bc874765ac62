"""Reference answers for small problems, by brute force and without the product."""

import itertools

import numpy as np
from scipy.optimize import linprog, milp


def by_active_sets(data):
    """The optimum of `models.random_linear`: the best LP over all choices of the rows that may have a multiplier."""
    (count, n), m = data["A"].shape, len(data["d"])
    on_y = np.vstack([data["B"], np.eye(m), -np.eye(m)])
    rows = np.hstack([np.vstack([data["A"], np.zeros((2 * m, n))]), on_y, np.zeros((len(on_y), len(on_y)))])
    limits = np.concatenate([data["b"], np.full(2 * m, 2.0)])
    stationarity = np.hstack([np.zeros((m, n)), data["q"] * np.eye(m), on_y.T])
    cost, best = np.concatenate([data["c"], data["e"], np.zeros(len(on_y))]), np.inf
    for size in range(m + 1):  # By Caratheodory, m multipliers are enough.
        for chosen in map(list, itertools.combinations(range(count + 2 * m), size)):
            bounds = [(-2, 2)] * (n + m) + [(0, None if i in chosen else 0) for i in range(len(on_y))]
            equal = np.vstack([stationarity, rows[chosen]]), np.concatenate([-data["d"], limits[chosen]])
            answer = linprog(cost, rows, limits, *equal, bounds=bounds)
            best = min(best, answer.fun if answer.status == 0 else np.inf)
    return best


def by_points(xs, ys, leader, follower, allowed, accepted=lambda x, y: True):
    """The optimistic optimum over finite sets; infinite if no point is bilevel feasible."""
    best = np.inf
    for x in map(np.array, xs):
        options = [y for y in map(np.array, ys) if allowed(x, y)]
        least = min((follower(x, y) for y in options), default=np.inf)
        best = min([best, *(leader(x, y) for y in options if follower(x, y) <= least + 1e-9 and accepted(x, y))])
    return best


def by_linear_programs(xs, follower, leader):
    """The optimistic optimum over a finite set of x, with a mixed-integer linear follower.

    `follower(x)` gives its cost, rows, limits and the keywords of `milp`; `leader(x)` a constant, a cost, rows, limits.
    """
    best = np.inf
    for x in map(np.array, xs):
        (cost, rows, limits, settings), (constant, wish, own_rows, own_limits) = follower(x), leader(x)
        settings = {**settings, "options": {"mip_rel_gap": 0, "presolve": False}}
        if (paid := milp(cost, constraints=(rows, -np.inf, limits), **settings)).success:
            ties = np.vstack([rows, own_rows, cost]), -np.inf, np.concatenate([limits, own_limits, [paid.fun + 1e-9]])
            answer = milp(wish, constraints=ties, **settings)
            best = min(best, constant + answer.fun if answer.success else np.inf)
    return best


def by_vertices(options, leader_rows, box):
    """An option is the follower's cost and the leader's, each as slopes in x and a constant. One LP for each choice."""
    best = np.inf
    for chosen in itertools.product(*options):
        rows = [own[0] - other[0] for own, others in zip(chosen, options, strict=True) for other in others]
        rows, wish = np.array([*rows, *leader_rows]), sum(own[1] for own in chosen)
        answer = linprog(wish[:-1], rows[:, :-1], -rows[:, -1], bounds=box)
        best = min(best, answer.fun + wish[-1] if answer.success else np.inf)
    return best
