"""How the time and memory of certifying and compiling grow, and where a large relaxation spends its time."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from instances import random_program

import bilevel_dsl as bl
from bilevel_backends.casadi import CasadiBackend
from bilevel_backends.highs import HighsBackend


def compile_linear(size):
    """A follower with `size` variables and ten times as many nonzeros in its rows."""
    problem = random_program("signed", (size // 2, size // 10, size, size // 2), 0, per_row=40 / 3).problem()
    began = time.perf_counter()
    assert problem.certify().verdict == "certified"
    program = problem.compile("wdp")
    compiled = time.perf_counter() - began
    program.derivatives.jacobian_at(np.ones(program.size), np.zeros(1))
    program.derivatives.hessian_at(np.ones(program.size), np.zeros(1), 1.0, 1.0)
    return compiled, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def certify_quadratic(size):
    """The Hessian B'B is singular and not diagonally dominant, so it has to be factorised."""
    root = sp.random_array((size, size), density=3 / size, rng=np.random.default_rng(0))
    x, y = cp.Variable(size), cp.Variable(size)
    follower = bl.Follower([y], cp.Minimize(y @ ((root.T @ root) @ y) - x @ y))
    problem = bl.Problem(bl.Leader([x], cp.Minimize(cp.sum(y))), follower)
    began = time.perf_counter()
    assert problem.certify().reasons[0].rung == "hessian"
    return time.perf_counter() - began


def outside_solvers(shape):
    """Evaluating our functions counts as outside, though Ipopt is the caller."""
    inside = []

    def ipopt(self, request, original=CasadiBackend.solve):
        solver, began = self._solver(request), time.perf_counter()
        answer = original(self, request)
        ours = sum(
            value for name, value in solver.stats().items() if name.startswith(("t_wall_nlp", "t_wall_callback"))
        )
        inside.append(time.perf_counter() - began - ours)
        return answer

    def highs(self, request, original=HighsBackend._run):
        began = time.perf_counter()
        status = original(self, request)
        inside.append(time.perf_counter() - began)
        return status

    CasadiBackend.solve, HighsBackend._run = ipopt, highs
    result = random_program("signed", shape, 0).problem().solve(method="relaxation", backend="casadi")
    return result.seconds, 1 - sum(inside) / result.seconds


def alone(function, argument):
    """In a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, argument).result()


if __name__ == "__main__":
    print("| follower's variables | nonzeros | certify and compile | with derivatives | peak memory | growth |")
    print("|---" * 6 + "|")
    previous = None
    for size in (1_000, 10_000, 100_000):
        compiled, whole, memory = alone(compile_linear, size)
        ratio = f"{compiled / previous:.1f}" if previous else ""
        print(
            f"| {size:,} | {10 * size:,} | {compiled:.2f} s | {whole:.2f} s | {memory:.0f} MB | {ratio} |", flush=True
        )
        previous = compiled
    print(f"\nA sparse quadratic follower with 5,000 variables is certified in {alone(certify_quadratic, 5000):.2f} s.")
    seconds, share = alone(outside_solvers, (150, 120, 200, 150))
    print(f"A relaxation with 200 follower variables takes {seconds:.1f} s, {share:.0%} of it outside the solvers.")
