"""SCIP is silenced without touching the process's stderr, and Clarabel's word is checked."""

import os
import threading

import numpy as np
import pyscipopt
import pytest
from models import bard

from bilevel_backends._conic import ConicAnswer
from bilevel_backends._scip_errors import errors_hidden
from bilevel_backends.clarabel import ClarabelBackend
from bilevel_dsl.ir import Outcome
from bilevel_dsl.ir.expression import Symbol
from bilevel_dsl.ir.program import Program, Variables
from bilevel_dsl.ir.registry import Solver


def test_other_threads_keep_their_stderr_and_their_turn(capfd):
    """One solve is held inside SCIP while the other runs, so nothing here races."""
    inside, released, w = threading.Event(), threading.Event(), Symbol.vector("w", 2)
    program = Program("held", -w.expression[0] * w.expression[1], (Variables.of(w, 0.0, 1.0),))

    def hold(_):
        inside.set()
        released.wait()

    held = threading.Thread(target=lambda: Solver(program, "scip").solve(found=hold))
    held.start()
    try:
        assert inside.wait(60)
        os.write(2, b"heard")
        assert bard()[0].solve(method="global").status == "optimal"
    finally:
        released.set()
        held.join()
    assert capfd.readouterr() == ("", "heard")


def test_only_our_own_scip_errors_are_hidden(capfd):
    def fail():
        with pytest.raises(ValueError, match="invalid"):
            pyscipopt.Model().setParam("limits/time", -1)

    with errors_hidden():
        fail()
    assert capfd.readouterr().err == ""
    fail()
    assert "ERROR" in capfd.readouterr().err


@pytest.mark.parametrize(("ray", "outcome"), [([1.0, 0], Outcome.UNBOUNDED), ([1.0, 1], Outcome.FAILED)])
def test_clarabels_ray_is_checked(monkeypatch, ray, outcome):
    w = Symbol.vector("w", 2)
    program = Program("test", w.expression[1] ** 2 - w.expression.sum(), (Variables.of(w, 0.0),))
    monkeypatch.setattr(ClarabelBackend, "_run", lambda *_: ConicAnswer(Outcome.UNBOUNDED, "", np.array(ray)))
    assert Solver(program, "clarabel").solve().outcome == outcome


@pytest.mark.parametrize(("target", "expected"), [(3.0, 3.0), (3e8, 1e8)])
def test_a_far_bound_is_left_out_only_while_it_is_idle(target, expected):
    w = Symbol.vector("w", 1)
    program = Program("test", (w.expression - target) ** 2 * (1 / target), (Variables.of(w, 0.0, 1e8),))
    np.testing.assert_allclose(Solver(program, "clarabel").solve().point, expected, rtol=1e-6)
