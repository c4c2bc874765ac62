"""Which pipes, if cut, lower the greatest flow from west to east the most?"""

from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import networks
import numpy as np

import bilevel_dsl as bl


def data(nodes=200, budget=5):
    random = np.random.default_rng(0)
    places, pipes = networks.planar(nodes, random)
    order, ends = np.argsort(places[:, 0]), nodes // 5
    return SimpleNamespace(
        places=places,
        pipes=pipes,
        links=networks.incidence(pipes, nodes),
        capacity=random.integers(10, 100, len(pipes)),
        west=order[:ends],
        between=order[ends:-ends],
        east=order[-ends:],
        budget=budget,
    )


def model(d):
    cut = cp.Variable(len(d.pipes), name="cut", boolean=True)
    flow = cp.Variable(len(d.pipes), name="flow")
    room, sent = cp.multiply(d.capacity, 1 - cut), cp.sum(d.links[d.west] @ flow)
    operator = bl.Follower(flow, cp.Maximize(sent), [d.links[d.between] @ flow == 0, flow <= room, -flow <= room])
    return bl.Problem(bl.Leader(cut, cp.Minimize(sent), [cp.sum(cut) <= d.budget]), operator)


def picture(d, problem, result):
    figure, axes = plt.subplots(layout="constrained")
    networks.draw(axes, d.places, d.pipes, problem.leader.variables[0].value > 0.5, "C3", "cut")
    return figure


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
