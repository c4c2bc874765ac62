"""Runs each example, and checks it against an answer that is found without the product."""

import importlib
import inspect
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import specialists
from scipy.optimize import nnls

matplotlib.use("Agg")
EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def test_quickstart():
    result = run("quickstart").result
    assert (result.status, result.value) == ("optimal", pytest.approx(17))


def test_paper(capsys):
    assert [result.value for result in run("paper").results] == pytest.approx([0, 0, -9], abs=1e-6)
    printed = capsys.readouterr().out
    for claim in ("refuted", "(8, 0, -3, 0, 1): True", "z = y: False", "for MPEC: S"):
        assert claim in printed


SMALL = {
    "bidding": {"buses": 12, "hours": 2},
    "storage": {"hours": 8, "plants": 8},
    "tolls": {"nodes": 10, "origins": 2, "tolled": 3},
    "cross_validation": {"degree": 1, "folds": 3},
    "denoising": {"side": 12},
    "interdiction": {"nodes": 30, "budget": 2},
    "hardening": {"buses": 12, "guards": 2, "strikes": 2},
    "assortment": {"products": 6, "customers": 5, "shelves": 2},
}


@pytest.mark.parametrize("name", SMALL)
def test_the_gallery_agrees_with_the_specialists_scripts(name):
    example = importlib.import_module(name)
    data = example.data(**SMALL[name])
    problem = example.model(data)
    result = problem.solve(
        time_limit=10, method="descent" if name in ("tolls", "cross_validation", "denoising") else "auto"
    )
    wanted = getattr(specialists, name)(data)
    if name == "bidding":  # The script tries whole bids only, so it also clears the market at ours.
        assert result.value >= wanted - 1e-3
        bids = problem.leader.variables[0].value - 1e-5
        wanted = sum(map(specialists.profit_of_a_bid(data), bids, data.demand.T))
    assert result.value == pytest.approx(wanted, rel=2e-4)
    assert result.status in ("optimal", "feasible")
    assert example.picture(data, problem, result).axes


@pytest.mark.parametrize("name", [*SMALL, "competition"])
def test_the_manual_shows_each_model_as_it_is_run(name):
    source = inspect.getsource(importlib.import_module(name).model)
    assert source in (EXAMPLES.parent / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert len(source.splitlines()) <= 30


def test_no_retailer_gains_by_leaving_the_settled_prices():
    example = importlib.import_module("competition")
    data = example.data(retailers=2, households=6)
    prices = example.best_responses(data)[-1]
    root = np.linalg.cholesky(np.eye(2) + 1)

    def profit(retailer, price):
        surplus = data.worth - np.where(np.arange(2) == retailer, price, prices)
        return (price - data.cost[retailer]) * sum(nnls(root.T, np.linalg.solve(root, s))[0][retailer] for s in surplus)

    for retailer in range(2):
        best = max(profit(retailer, price) for price in np.linspace(0, 60, 241))
        assert profit(retailer, prices[retailer]) >= best * (1 - 1e-4)
