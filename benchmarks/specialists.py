"""The script that a specialist would write for each model of the gallery. None uses bilevel-dsl.

Each takes the example's data and returns the leader's value.
"""

import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog, minimize, minimize_scalar
from sklearn.linear_model import lasso_path


def profit_of_a_bid(d):
    """As a function of the bid and of one hour's demand."""
    buses, plants = d.sites.shape
    idle = sp.csr_array((len(d.limit), plants + buses))
    flows = sp.vstack([sp.hstack([idle, d.lines.T]), sp.hstack([idle, -d.lines.T])])
    balance = sp.hstack([d.sites, sp.eye_array(buses), -d.lines @ d.lines.T])
    bounds = [*((0, most) for most in d.capacity), *[(0, None)] * buses, (0, 0), *[(None, None)] * (buses - 1)]

    def profit(bid, demand):
        cost = np.concatenate([[bid], d.rivals, np.full(buses, d.cap), np.zeros(buses)])
        market = linprog(cost, flows, np.tile(d.limit, 2), balance, demand, bounds)
        return (market.eqlin.marginals[0] - d.cost) * market.x[0]

    return profit


def bidding(d):
    """For each hour, clears the market just below each whole bid."""
    profit = profit_of_a_bid(d)
    return sum(max(profit(bid - 1e-5, demand) for bid in range(1, 101)) for demand in d.demand.T)


def storage(d):
    """A MILP that picks the marginal plant of each hour."""
    hours, tops = len(d.demand), np.cumsum(d.capacity)
    marginal, sold = cp.Variable((len(tops), hours), boolean=True), cp.Variable((len(tops), hours))
    charge, discharge = (cp.Variable(hours, bounds=[0, d.power]) for _ in range(2))
    least, most = (np.clip(d.demand - side[:, None], -2 * d.power, 2 * d.power) for side in (tops, tops - d.capacity))
    stored = cp.cumsum(d.efficiency * charge - discharge)
    rows = [cp.multiply(least, marginal) <= sold, sold <= cp.multiply(most, marginal), cp.sum(marginal, axis=0) == 1]
    rows += [cp.sum(sold, axis=0) == discharge - charge, stored >= 0, stored <= d.energy]
    return cp.Problem(cp.Maximize(cp.sum(d.cost @ sold)), rows).solve(solver="HIGHS")


def travel_time(d):
    """The total at the equilibrium, as a function of the tolls."""
    toll, flow = cp.Parameter(len(d.tolled)), cp.Variable(len(d.roads))
    by_origin = cp.Variable((len(d.roads), d.supply.shape[1]), nonneg=True)
    beckmann = d.minutes @ flow + d.delay @ flow**2 / 2 + toll @ flow[d.tolled]
    drivers = cp.Problem(cp.Minimize(beckmann), [d.links @ by_origin == d.supply, flow == cp.sum(by_origin, axis=1)])

    def total(at):
        toll.value = at
        drivers.solve(solver="CLARABEL", tol_gap_rel=1e-10)
        return d.minutes @ flow.value + d.delay @ flow.value**2

    return total


def tolls(d):
    """L-BFGS-B on differences, from no tolls."""
    start = np.zeros(len(d.tolled))
    return minimize(travel_time(d), start, bounds=[(0, 10)] * len(start), options={"eps": 1e-3, "ftol": 1e-7}).fun


def cross_validation(d):
    """scikit-learn's path over a hundred penalties."""
    errors = 0
    for held in d.held:
        _, weights, _ = lasso_path(
            d.features[~held], d.target[~held], alphas=np.geomspace(30, 0.01, 100), max_iter=20_000
        )
        errors += ((d.features[held] @ weights - d.target[held, None]) ** 2).sum(axis=0) / len(held)
    return errors.min()


def denoising(d):
    """Brent's method on the logarithm of the weight."""
    weight, image = cp.Parameter(nonneg=True), cp.Variable(d.clean.shape)
    variation = cp.norm1(cp.vec(image[1:] - image[:-1], "F")) + cp.norm1(cp.vec(image[:, 1:] - image[:, :-1], "F"))
    restore = cp.Problem(cp.Minimize(cp.sum_squares(image - d.noisy) / 2 + weight * variation))

    def error(logarithm):
        weight.value = np.exp(logarithm)
        restore.solve(solver="CLARABEL")
        return np.sum((image.value - d.clean) ** 2)

    return minimize_scalar(error, bounds=np.log([0.001, 2]), method="bounded", options={"xatol": 1e-3}).fun


def interdiction(d):
    """One MILP over the cuts of the network, in which a removed pipe costs nothing."""
    side, paid = cp.Variable(len(d.places), bounds=[0, 1]), cp.Variable(len(d.pipes), nonneg=True)
    cut = cp.Variable(len(d.pipes), boolean=True)
    rows = [cp.abs(d.links.T @ side) <= paid + cut, side[d.west] == 1, side[d.east] == 0, cp.sum(cut) <= d.budget]
    return cp.Problem(cp.Minimize(d.capacity @ paid), rows).solve(solver="HIGHS")


def hardening(d):
    """Alternates between a MILP for the worst attack and a MILP that must meet each attack found."""
    lines = len(d.edges)
    held, struck = cp.Parameter(lines, value=np.zeros(lines)), cp.Variable(lines, boolean=True)
    price, paid = cp.Variable(len(d.load), bounds=[0, 1]), cp.Variable(lines, nonneg=True)
    shed = d.load @ price - d.capacity @ (d.sites.T @ price) - d.limit @ paid
    rows = [cp.abs(d.lines.T @ price) <= paid + struck, struck <= 1 - held, cp.sum(struck) <= d.strikes]
    attack, hardened = cp.Problem(cp.Maximize(shed), rows), cp.Variable(lines, boolean=True)
    best, met = np.inf, [cp.sum(hardened) <= d.guards]
    while True:
        best = min(best, attack.solve(solver="HIGHS"))
        met.append(np.round(struck.value) @ hardened >= 1)
        if cp.Problem(cp.Minimize(0), met).solve(solver="HIGHS") == np.inf:
            return best
        held.value = np.round(hardened.value)


def assortment(d):
    """Tries every assortment."""

    def certain(stocked):
        stars = d.stars[:, stocked]
        return np.where(stars == stars.max(axis=1, keepdims=True), d.margin[stocked], np.inf).min(axis=1).sum()

    return max(certain(list(stocked)) for stocked in itertools.combinations(range(len(d.margin)), d.shelves))
