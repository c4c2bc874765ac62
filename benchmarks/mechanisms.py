"""What each mechanism is worth: solves a generated model with it and without it, and prints a table.

A method is switched off by taking it out of every row of the strategy. The figures are units of work, so they do not
depend on the machine's load. Needs the extra `examples`.
"""

import argparse
import math
from dataclasses import replace
from functools import partial
from unittest import mock

import applications
from applications import field

from bilevel_dsl.solving import strategy
from bilevel_dsl.solving.clock import Clock

# A value this near to the better of the two runs, as a share of it, counts as reached.
REACHED = 1e-4


def without_method(method):
    rows = tuple(
        replace(
            row,
            heuristics=tuple(stage for stage in row.heuristics if stage.method is not method),
            exact=tuple(other for other in row.exact if other is not method),
        )
        for row in strategy.CLASSES
    )
    return mock.patch.object(strategy, "CLASSES", rows)


METHODS = {
    "hypergradient descent": (strategy.DESCENT, "tolls", partial(applications.gallery, "tolls")),
    "descent beside integers": (strategy.MIXED_DESCENT, "toll booths", applications.toll_booths),
    "face search": (strategy.FACE_SEARCH, "linear", applications.linear),
    "price search": (strategy.PRICE_SEARCH, "large path pricing", partial(applications.path_pricing, 50, 40)),
    "line search": (strategy.DIRECT_SEARCH, "bidding", partial(applications.gallery, "bidding")),
    "integer search": (
        strategy.INTEGER_SEARCH,
        "clinic location",
        partial(field, "clinic_location", sites=30, clinics=10),
    ),
    "inverse optimisation": (strategy.INVERSE_OPTIMISATION, "wholesale prices", partial(field, "wholesale_prices")),
    "vertex ascent": (strategy.VERTEX_ASCENT, "worst demand", partial(applications.worst_demand, 30, 100, 20)),
    "relaxation": (strategy.RELAXATION, "bank capital", partial(field, "bank_capital")),
    "branch and cut": (strategy.BRANCH_AND_CUT, "knapsack interdiction", applications.knapsack_interdiction),
    "discrete-choice MILP": (strategy.DISCRETE_CHOICE, "path pricing", applications.path_pricing),
    "dualisation": (strategy.DUALISATION, "interdiction", partial(applications.gallery, "interdiction")),
    "enumeration": (strategy.ENUMERATION, "line attack", applications.line_attack),
    "KKT MILP": (strategy.KKT, "small linear", partial(applications.linear, shape=(15, 10, 25, 20))),
    "parametric programming": (strategy.PARAMETRIC, "storage", partial(applications.gallery, "storage")),
    "value-function method": (strategy.VALUE_FUNCTION, "double well", applications.double_well),
}
MECHANISMS = {name: (partial(without_method, method), *model) for name, (method, *model) in METHODS.items()}


def outcome(result, best, sense):
    """How soon the better value was reached or how far off it stayed, and what was proved."""
    if result.value is None:
        return "no point"
    values = [(step.seconds, step.best) for step in result.history if step.best is not None]
    values.append((result.seconds, result.value))
    reached = next((seconds for seconds, value in values if sense * (value - best) <= REACHED * abs(best)), None)
    point = f"{abs(result.value / best - 1):.2%} short" if reached is None else f"reached at {reached:.2f}"
    if result.status == "optimal":
        return f"{point}, proved at {result.work:.2f}"
    return f"{point}, " + (f"gap {result.gap:.1%}" if math.isfinite(result.bound) else "no bound")


@mock.patch.object(Clock, "elapsed", Clock.work)  # The history then has work in place of seconds.
def compare(name, limits):
    switch_off, title, model = MECHANISMS[name]
    results = [model().solve(**limits)]
    with switch_off():
        results.append((problem := model()).solve(**limits))
    sense = -1 if problem.leader.objective.NAME == "maximize" else 1
    best = sense * min(sense * result.value for result in results if result.value is not None)
    return [name, title, *(outcome(result, best, sense) for result in results)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MECHANISMS))
    parser.add_argument("--work-limit", type=float, default=4)
    arguments = parser.parse_args()
    print("| mechanism | model | with | without |", "|---" * 4 + "|", sep="\n")
    for name in arguments.names:
        print("|", " | ".join(compare(name, {"work_limit": arguments.work_limit})), "|", flush=True)
