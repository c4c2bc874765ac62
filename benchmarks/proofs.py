"""What gets a proof: solves generated models of each kind under a work limit, and prints a table.

Most kinds have a model that is proved and a larger one that is not. Needs the extra `examples`.
"""

import argparse
import math
import warnings
from functools import partial

import followers
import instances
import numpy as np
from applications import (
    battery,
    coupled_wells,
    gallery,
    knapsack_interdiction,
    line_attack,
    linear,
    oligopoly,
    path_pricing,
    tariff,
)

import bilevel_dsl as bl

KINDS = {
    "Markets with nodal prices": {
        "Bidding, 118 buses over 6 hours": partial(gallery, "bidding", buses=118, hours=6),
        "Bidding, 300 buses over 12 hours": partial(gallery, "bidding", buses=300, hours=12),
        "A battery over 720 hours": battery,
    },
    "Interdiction": {
        "Maximum flow, 5 of 372 arcs": partial(gallery, "interdiction"),
        "DC power flow, 3 of 48 lines": partial(line_attack, 30, 3),
        "DC power flow, 4 of 36 lines": partial(line_attack, 24, 4),
        "DC power flow, 5 of 94 lines": partial(line_attack, 60, 5),
    },
    "Integer followers": {
        "Knapsack interdiction, 40 items": partial(knapsack_interdiction, 40),
        "Knapsack interdiction, 100 items": partial(knapsack_interdiction, 100),
    },
    "Tolls for revenue": {
        "50 commodities, 60 nodes": partial(path_pricing, 60, 50),
        "120 commodities, 100 nodes": partial(path_pricing, 100, 120),
    },
    "Other linear or quadratic followers": {
        "Random linear, 30 variables": partial(linear, "signed", (20, 15, 30, 25)),
        "Random quadratic, 15 variables": partial(linear, "quadratic", (10, 8, 15, 12)),
        "Random quadratic, 30 variables": partial(linear, "quadratic", (20, 15, 30, 25)),
        "Random linear, 60 variables": linear,
        "A tariff for 20 consumers over 24 hours": tariff,
    },
    "Pessimism": {"Assortment, 12 products for 15 customers": partial(gallery, "assortment")},
    "Three levels": {"Hardening 4 of 48 lines against 3 strikes": partial(gallery, "hardening")},
    "Several leaders": {"3 firms before 5 small producers": oligopoly},
    "Nonconvex followers": {
        "2 coupled double wells": partial(coupled_wells, 2),
        "3 coupled double wells": coupled_wells,
        "20 coupled double wells": partial(coupled_wells, 20),
    },
    "Hyperparameters": {
        "A lasso with 10 features": lambda: instances.lasso(0, 20, 10).problem(),
        "A lasso with 65 features, in 5 folds": partial(gallery, "cross_validation"),
        "Denoising a picture of 96 by 96": partial(gallery, "denoising", side=96),
    },
    "Congestion tolls": {
        "4 tolls, 8 nodes, 2 origins": partial(gallery, "tolls", nodes=8, origins=2, tolled=4),
        "20 tolls, 100 nodes, 20 origins": partial(gallery, "tolls", nodes=100, origins=20),
        "20 tolls, 250 nodes, 38 origins": partial(gallery, "tolls", nodes=250, origins=38),
    },
    "Semidefinite followers": {
        "The nearest correlation matrix of order 30": lambda: followers.nearest_correlation(np.random.default_rng(0))
    },
}


def sizes(problem):
    """The number of variables in each level, from the top."""
    leaders = problem.leaders if isinstance(problem, bl.Game) else [problem.leader]
    top, (first, *_) = sum(variable.size for leader in leaders for variable in leader.variables), problem.followers
    if isinstance(first, bl.Problem):
        return [top, *sizes(first)]
    return [top, sum(variable.size for follower in problem.followers for variable in follower.variables)]


def gap(result):
    if result.status in ("optimal", "equilibrium"):
        return "proved"
    return f"{result.gap:.1%}" if isinstance(result, bl.Result) and math.isfinite(result.gap) else "none"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="run only the models whose kind or name has one of them")
    parser.add_argument("--work-limit", type=float, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bl.BilevelWarning)  # That a nonconvex follower justifies no reformulation.
    print("| kind | model | variables by level | status | gap | work |", "|---" * 6 + "|", sep="\n")
    for kind, models in KINDS.items():
        for name in [name for name in models if any(word in f"{kind} {name}" for word in arguments.words)]:
            problem = models[name]()
            result = problem.solve(work_limit=arguments.work_limit)
            counts = " + ".join(f"{count:,}" for count in sizes(problem))
            print(f"| {kind} | {name} | {counts} | `{result.status}` | {gap(result)} | {result.work:.1f} |", flush=True)
