"""Which tolls cut total travel time the most, if drivers settle into a Wardrop equilibrium?"""

from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import networks
import numpy as np

import bilevel_dsl as bl


def data(nodes=40, origins=8, tolled=20):
    random = np.random.default_rng(0)
    places, edges = networks.planar(nodes, random)
    roads = np.vstack([edges, edges[:, ::-1]])
    supply = -np.round(random.uniform(0, 150, (nodes, origins)))  # Trips, in vehicles an hour.
    supply[np.arange(origins), np.arange(origins)] -= supply.sum(axis=0)
    minutes = 2 + 20 * np.linalg.norm(places[roads[:, 0]] - places[roads[:, 1]], axis=1)
    delay = minutes / random.uniform(300, 2000, len(roads))  # Minutes more for each vehicle.
    links, chosen = networks.incidence(roads, nodes), random.choice(len(roads), tolled, replace=False)
    return SimpleNamespace(
        places=places, roads=roads, links=links, supply=supply, minutes=minutes, delay=delay, tolled=chosen
    )


def model(d):
    toll = cp.Variable(len(d.tolled), name="toll", bounds=[0, 10])  # In minutes' worth.
    by_origin = cp.Variable((len(d.roads), d.supply.shape[1]), name="by_origin", nonneg=True)
    flow = cp.sum(by_origin, axis=1)
    beckmann = d.minutes @ flow + d.delay @ flow**2 / 2 + toll @ flow[d.tolled]
    drivers = bl.Follower(by_origin, cp.Minimize(beckmann), [d.links @ by_origin == d.supply])
    return bl.Problem(bl.Leader(toll, cp.Minimize(d.minutes @ flow + d.delay @ flow**2)), drivers)


def picture(d, problem, result):
    figure, axes = plt.subplots(layout="constrained")
    networks.draw(axes, d.places, d.roads, d.tolled[problem.leader.variables[0].value > 0.01], "C1", "tolled")
    return figure


if __name__ == "__main__":
    from gallery import show

    show(__file__, data(), model, picture)
