"""Which power lines should be hardened, so that the worst attack on the others sheds the least load?"""

import cvxpy as cp
import matplotlib.pyplot as plt
import networks
import numpy as np

import bilevel_dsl as bl


def data(buses=30, guards=4, strikes=3):
    d = networks.power_grid(buses, np.random.default_rng(0))
    d.guards, d.strikes = guards, strikes
    return d


def model(d):
    hardened = cp.Variable(len(d.edges), name="hardened", boolean=True)
    struck = cp.Variable(len(d.edges), name="struck", boolean=True)
    output = cp.Variable(len(d.capacity), name="output", bounds=[0, d.capacity])
    shed = cp.Variable(len(d.load), name="shed", bounds=[0, d.load])
    flow = cp.Variable(len(d.edges), name="flow")  # As in a transport network: the operator can steer it.
    room, loss = cp.multiply(d.limit, 1 - struck), cp.sum(shed)
    balance = d.sites @ output + shed - d.lines @ flow == d.load
    operator = bl.Follower([output, shed, flow], cp.Minimize(loss), [balance, flow <= room, -flow <= room])
    attacker = bl.Leader(struck, cp.Maximize(loss), [cp.sum(struck) <= d.strikes, struck <= 1 - hardened])
    defender = bl.Leader(hardened, cp.Minimize(loss), [cp.sum(hardened) <= d.guards])
    return bl.Problem(defender, bl.Problem(attacker, operator))


def picture(d, problem, result):
    figure, axes = plt.subplots(layout="constrained")
    for level, colour, label in ((problem, "C0", "hardened"), (problem.followers[0], "C3", "the worst attack")):
        networks.draw(axes, d.places, d.edges, level.leader.variables[0].value > 0.5, colour, label)
    return figure


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
