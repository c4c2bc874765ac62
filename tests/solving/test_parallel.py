import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import loky
import numpy as np
import pytest
from models import assert_proved, bard, only, random_linear

import bilevel_dsl as bl
from bilevel_dsl.methods import batches
from bilevel_dsl.methods.proofs.enumeration.method import ENUMERATION


def outline(result):
    return result.value, [(step.start, step.t) for step in result.history]


def test_workers_and_threads_give_the_answer_of_one_process(capfd):
    options = {"method": "direct", "starts": 4}
    alone = outline(bard()[0].solve(**options))
    assert alone[0] == pytest.approx(17)
    with ThreadPoolExecutor(2) as threads:
        for parallel in ({"workers": 2}, {"executor": threads}):
            value, steps = outline(bard()[0].solve(**options, **parallel))
            assert (value, steps) == (pytest.approx(alone[0]), alone[1])
    assert capfd.readouterr() == ("", "")


def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        result = random_linear(3, 3, 3, 0)[0].solve(method="search", starts=3, executor=client.get_executor())
    assert result.value == pytest.approx(random_linear(3, 3, 3, 0)[0].solve(method="search", starts=3).value)
    assert {step.start for step in result.history} == {0, 1, 2}


@pytest.fixture
def second_start_dies(monkeypatch):
    for pool in (loky.ProcessPoolExecutor, ProcessPoolExecutor):

        def submit(self, function, payload, number, *rest, original=pool.submit):
            return original(self, os._exit, 1) if number == 1 else original(self, function, payload, number, *rest)

        monkeypatch.setattr(pool, "submit", submit)


@pytest.mark.parametrize("own_pool", [False, True])
def test_a_worker_that_dies_costs_only_its_own_start(second_start_dies, own_pool):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = bard()[0].solve(method="direct", starts=4, workers=2, executor=pool if own_pool else None)
    assert result.value == pytest.approx(17)
    assert {step.start for step in result.history if step.method == "direct"} == {0, 2, 3}
    assert "1 of the starts were lost" in result.termination


def test_an_executor_that_is_shut_down_is_refused():
    pool = ThreadPoolExecutor()
    pool.shutdown()
    with pytest.raises(bl.OptionError, match="executor takes no work"):
        bard()[0].solve(executor=pool)


class Unreliable(ThreadPoolExecutor):
    """Loses every third task, and counts those that carry the model."""

    tasks = with_the_model = 0

    def submit(self, function, *arguments):
        self.tasks += 1
        self.with_the_model += arguments[2] is not None
        return super().submit(function if self.tasks % 3 else None, *arguments)


def test_a_proof_sends_its_model_once_and_loses_no_batch(monkeypatch):
    """Each of five units that is struck leaves one more to be bought at 10, so the two cheapest go: 3 + 4 + 5 + 20."""
    only(monkeypatch, proofs=[ENUMERATION])
    monkeypatch.setattr(batches, "_SECONDS_HERE", 0.0)
    struck, made = cp.Variable(5, name="struck", boolean=True), cp.Variable(6, name="made", nonneg=True)
    cost = np.array([1, 2, 3, 4, 5, 10]) @ made
    operator = bl.Follower(made, cp.Minimize(cost), [made[:5] <= 1 - struck, cp.sum(made) >= 5])
    problem = bl.Problem(bl.Leader(struck, cp.Maximize(cost), [cp.sum(struck) <= 2]), operator)
    with Unreliable(1) as executor:
        assert_proved(problem.solve(executor=executor), 32)
    assert executor.with_the_model <= batches._SCOUTS + 1 < executor.tasks
