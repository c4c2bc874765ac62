"""Risk weights for the capital of banks.

A regulator sets a risk weight for each class of loans. Each bank then lends for the most profit, holding capital of 8%
of its weighted assets, and within its own limit on value at risk, a second-order cone. The regulator values the
surplus from credit, less the variance of the whole system's losses, which no bank takes into account.

The script solves all the banks as one conic program, samples the weights, and refines the best by COBYQA. The banks'
profits are strictly concave, so there are no ties. The optimum is local.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

import bilevel_dsl as bl

SENSE = "max"
LIGHTEST, HEAVIEST, RATIO, QUANTILE = 0.2, 2.5, 0.08, 2.33


def data(seed, banks=6, classes=4, sectors=3):
    rng = np.random.default_rng(seed)
    loans = classes * sectors
    d = SimpleNamespace(kind=np.repeat(np.eye(classes), sectors, axis=0), equity=rng.uniform(5, 15, banks))
    volatility = d.kind @ np.linspace(0.02, 0.08, classes) * rng.uniform(0.8, 1.2, loans)
    exposure = rng.uniform(0.3, 0.85, loans)
    correlation = np.outer(exposure, exposure) + np.diag(1 - exposure**2)
    d.risk = np.linalg.cholesky(correlation).T * volatility
    d.spread = (0.005 + 0.3 * volatility) * rng.uniform(0.6, 1.4, (banks, loans))
    d.saturation = d.spread / (d.equity[:, None] * rng.uniform(1, 3, (banks, loans)))
    d.spillover, d.aversion = volatility * rng.uniform(0.1, 0.4, loans), 0.01
    return d


def bank(d, k, weight):
    """A bank's loans, its profit and its constraints."""
    lent = cp.Variable(len(d.kind), name=f"lent{k}", nonneg=True)
    profit = d.spread[k] @ lent - d.saturation[k] @ cp.square(lent) / 2
    capital = RATIO * (d.kind @ weight) @ lent <= d.equity[k]
    value_at_risk = QUANTILE * cp.norm(d.risk @ lent) - d.spread[k] @ lent <= 0.6 * d.equity[k]
    return lent, profit, [capital, value_at_risk]


def welfare(d, banks):
    credit = sum(lent for lent, _, _ in banks)
    return sum(profit for _, profit, _ in banks) + d.spillover @ credit - d.aversion * cp.sum_squares(d.risk @ credit)


def build(d):
    weight = cp.Variable(d.kind.shape[1], name="weight", bounds=[LIGHTEST, HEAVIEST])
    banks = [bank(d, k, weight) for k in range(len(d.equity))]
    followers = [bl.Follower([lent], cp.Maximize(profit), rows) for lent, profit, rows in banks]
    return bl.Problem(bl.Leader([weight], cp.Maximize(welfare(d, banks))), *followers)


def by_hand(d):
    weight = cp.Parameter(d.kind.shape[1])
    banks = [bank(d, k, weight) for k in range(len(d.equity))]
    _, profits, rows = zip(*banks, strict=True)
    system, goal = cp.Problem(cp.Maximize(sum(profits)), [row for own in rows for row in own]), welfare(d, banks)

    def loss(trial):
        weight.value = trial
        system.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        return -goal.value

    start = min(LIGHTEST + (HEAVIEST - LIGHTEST) * qmc.Sobol(weight.size, seed=0).random(32), key=loss)
    box, options = [(LIGHTEST, HEAVIEST)] * weight.size, {"initial_tr_radius": 0.3, "final_tr_radius": 1e-4}
    best = minimize(loss, start, method="COBYQA", bounds=box, options=options)
    return float(-best.fun), False
