"""A proof by enumeration on one core, and on a local Dask cluster of two workers. Needs the extra `dask`."""

import cvxpy as cp
import numpy as np
from dask.distributed import Client, LocalCluster

import bilevel_dsl as bl


def attack(buses=20, lines=32, strikes=4):
    """The lines of a ring with chords whose loss sheds most load, under DC flows."""
    random = np.random.default_rng(0)
    tails = np.arange(lines) % buses
    heads = (tails + np.where(np.arange(lines) < buses, 1, random.integers(2, buses - 1, lines))) % buses
    nodes, load = np.eye(buses)[:, tails] - np.eye(buses)[:, heads], random.uniform(50, 150, buses)
    lost, flow = cp.Variable(lines, boolean=True), cp.Variable(lines, bounds=[-200, 200])
    output = cp.Variable(buses, bounds=[0, 500.0 * (np.arange(buses) % 4 == 0)])
    angle, shed = cp.Variable(buses), cp.Variable(buses, bounds=[0, load])
    physics = flow == cp.multiply(1 - lost, cp.multiply(random.uniform(5, 15, lines), nodes.T @ angle))
    rows = [output + shed - nodes @ flow == load, physics]
    operator = bl.Follower([output, angle, shed, flow], cp.Minimize(cp.sum(shed)), rows)
    return bl.Problem(bl.Leader(lost, cp.Maximize(cp.sum(shed)), [cp.sum(lost) <= strikes]), operator)


if __name__ == "__main__":
    alone = attack().solve(time_limit=120)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        shared = attack().solve(time_limit=120, executor=client.get_executor())
    for name, result in (("One core", alone), ("Two workers", shared)):
        print(f"{name}: {result.status} {result.value:.6g} in {result.seconds:.1f} s")
    print(f"The cluster takes {shared.seconds / alone.seconds:.2f} of the time.")
