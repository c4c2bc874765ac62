import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import loky
import pytest
from models import bard, random_linear

import bilevel_dsl as bl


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
