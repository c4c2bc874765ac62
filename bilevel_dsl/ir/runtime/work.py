"""Deterministic work: a count of what a solve has done, which stands in for time in all of its decisions.

Solvers report their iterations and nodes, and our own evaluations and factorisations their sizes. Each kind of step
has a weight, so that a unit is about a second of a free core. The count does not depend on the load of the machine,
and so neither does a solve. `benchmarks/work.py` measures how near a unit is to a second.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple


class Weight(NamedTuple):
    """Of one kind of step, in microseconds: a fixed part, and a part for each entry of its size."""

    fixed: float
    per_entry: float = 0.0


# The weights were fitted to the times of about forty applications. Each also stands for the Python around its step.
# Unless a comment says otherwise, the size is the number of entries in the program or the expression.
SETUP = Weight(30_000, 1.5)  # Compiling, presolve and analysis.
PREPARATION = Weight(9_000, 1.2)  # Building a program, and handing it to a backend.
REQUEST = Weight(150, 0.17)  # One call of a backend, by variables.
EVALUATION = Weight(70, 0.012)  # One layer of a tape.
DERIVATIVE = Weight(20, 0.008)  # One call of a CasADi function.
PRODUCT = Weight(110, 0.0005)  # A data matrix times a vector.
DENSE_GRADIENTS = Weight(0, 0.05)  # By their entries, with the passes that an optimiser makes over them.
DENSE_FACTORISATION = Weight(1_400, 3e-5)  # By multiplications, as are the next two.
SPARSE_FACTORISATION = Weight(5_500, 0.0035)
SLSQP_STEP = Weight(0, 0.002)
BACKSOLVE = Weight(20, 0.017)  # By the entries of the factors.
LINE_SEARCH = Weight(90, 0.02)  # Along one price, by the options that it affects.
HIGHS_LP = Weight(50, 0.09)
HIGHS_PIVOT = Weight(22, 0.001)
HIGHS_BARRIER_ITERATION = Weight(0, 0.35)
HIGHS_MIP = Weight(3_000)
HIGHS_ROUND = Weight(1_500, 1.5)  # What lies between two polls at the root of a MIP, such as a round of cuts.
HIGHS_DIVE = Weight(250, 0.13)  # The same in the tree.
HIGHS_NODE = Weight(300, 0.03)
SCIP_SETUP = Weight(4_300, 4.5)
SCIP_ROUND = Weight(500, 0.85)  # An event at the root, or anywhere in a nonlinear program.
SCIP_LINEAR_EVENT = Weight(160, 4)  # Any other, by complementarity constraints.
SCIP_SOS1 = Weight(0, 1_000)  # Its analysis of so many complementarity constraints.
SCIP_PIVOT = Weight(0, 0.025)
SCIP_TICK = Weight(0.08)  # A millionth of its own deterministic time.
GUROBI_UNIT = Weight(1e6)  # Of its own deterministic work.
CLARABEL_SETUP = Weight(650, 0.08)  # By the entries of the factors, as is the next.
CLARABEL_ITERATION = Weight(30, 0.07)
SCS_ITERATION = Weight(50, 0.03)
NLP_ITERATION = Weight(800, 0.42)  # Each poll of Ipopt, or of another backend that counts no work itself.


@dataclass
class Meter:
    spent: float = 0.0


# A thread that we start shares the meter of the one that started it. The two never count at the same time.
_meter: ContextVar[Meter] = ContextVar("meter")


def meter() -> Meter:
    if (current := _meter.get(None)) is None:
        _meter.set(current := Meter())
    return current


def spent() -> float:
    return meter().spent


def add(units: float) -> None:
    meter().spent += units


def charge(step: Weight, size: float = 0.0, count: float = 1.0) -> None:
    """Counts so many steps of this size."""
    add(1e-6 * count * (step.fixed + step.per_entry * float(size)))


@contextmanager
def metered_apart() -> Iterator[None]:
    """Within this, the count starts from zero. None of it is added to the count outside."""
    token = _meter.set(Meter())
    try:
        yield
    finally:
        _meter.reset(token)


class Counter:
    """Charges the steps of a solver that reports how many it has made so far."""

    def __init__(self, step: Weight, size: float = 0.0) -> None:
        self._step, self._size, self._count = step, size, 0.0

    def reach(self, count: float) -> None:
        if count > self._count:
            charge(self._step, self._size, count - self._count)
            self._count = count
