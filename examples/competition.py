"""Two firms bid against each other in a market with nodal prices. At which bids does neither want to change?"""

from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import bilevel_dsl as bl


def data():
    """The firms are at buses 0 and 1 of a triangle, and the town at bus 2. `shift` is on the line from 0 to 2."""
    cost, shift = np.array([10.0, 20.0]), np.array([2, 1]) / 3
    return SimpleNamespace(cost=cost, rise=0.2, worth=100.0, fall=0.1, shift=shift, limit=120.0)


def model(d):
    bids = [cp.Variable(name=f"bid{firm}", bounds=[0, 100]) for firm in range(2)]
    made = cp.Variable(2, name="made", nonneg=True)
    injected, used = cp.Variable(2, name="injected"), cp.Variable(name="used")
    balance = injected - made == 0
    offers = cp.hstack(bids) @ made + d.rise / 2 * cp.sum_squares(made)
    benefit = d.worth * used - d.fall / 2 * used**2
    rows = [balance, cp.sum(injected) == used, d.shift @ injected <= d.limit]
    market = bl.Follower([made, injected, used], cp.Maximize(benefit - offers), rows)
    profits = cp.multiply(market.dual(balance) - d.cost, made) - d.rise / 2 * cp.square(made)
    return bl.Game([bl.Leader(bid, cp.Maximize(profits[firm])) for firm, bid in enumerate(bids)], market)


def picture(d, game, result):
    """Each firm's profit along its own bid, with the other's at the equilibrium."""
    figure, axes = plt.subplots(layout="constrained")
    settled, tried = [float(leader.variables[0].value) for leader in game.leaders], np.linspace(0, 100, 51)
    for firm in range(2):
        profits = []
        for bid in tried:
            offers, made = np.where(np.arange(2) == firm, bid, settled), cp.Variable(2, nonneg=True)
            welfare = (d.worth - offers) @ made - d.fall / 2 * cp.sum(made) ** 2 - d.rise / 2 * cp.sum_squares(made)
            cp.Problem(cp.Maximize(welfare), [d.shift @ made <= d.limit]).solve(solver="CLARABEL")
            profits.append((bid - d.cost[firm] + d.rise / 2 * made.value[firm]) * made.value[firm])
        (line,) = axes.plot(tried, profits, label=f"firm {firm}")
        axes.plot(settled[firm], result.values[firm], "o", color=line.get_color())
    axes.set(xlabel="its own bid", ylabel="profit")
    axes.legend()
    return figure


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
