"""Generated models of the usual applications, one or two for each method. Each function returns a `bl.Problem`."""

import importlib
import runpy
import sys
from pathlib import Path

import cvxpy as cp
import instances
import numpy as np

import bilevel_dsl as bl

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
networks = importlib.import_module("networks")


def gallery(name, **sizes):
    example = importlib.import_module(name)
    return example.model(example.data(**sizes))


def field(name, **sizes):
    """A model of the folder `fields`."""
    module = runpy.run_path(str(Path(__file__).with_name("fields") / f"{name}.py"))
    return module["build"](module["data"](0, **sizes))


def battery(days=30):
    """The gallery's battery over many days, each with a level of demand of its own."""
    storage = importlib.import_module("storage")
    d = storage.data()
    d.demand = np.round(np.outer(np.random.default_rng(0).uniform(0.85, 1.05, days), d.demand)).ravel()
    return storage.model(d)


def linear(family="signed", shape=(50, 40, 60, 50)):
    """The paper's random program, with data of both signs."""
    return instances.random_program(family, shape, seed=0).problem()


def path_pricing(nodes=40, commodities=20):
    """Tolls for revenue on a fifth of the roads, where each commodity takes its cheapest path or stays at home."""
    random = np.random.default_rng(0)
    places, edges = networks.planar(nodes, random)
    roads = np.vstack([edges, edges[:, ::-1]])
    length = np.round(5 + 100 * np.linalg.norm(places[roads[:, 0]] - places[roads[:, 1]], axis=1))
    tolled = random.choice(len(roads), len(roads) // 5, replace=False)
    length[tolled] = np.round(length[tolled] / 2)
    toll, followers, revenue = cp.Variable(len(tolled), name="toll", bounds=[0, 100]), [], 0
    for trip in range(commodities):
        ends, demand = random.choice(nodes, 2, replace=False), random.integers(1, 100)
        used = cp.Variable(len(roads) + 1, name=f"used{trip}", nonneg=True)
        links = networks.incidence(np.vstack([roads, ends]), nodes)
        paid = toll @ used[tolled]
        balance = links @ used == links[:, [-1]].toarray().ravel()
        followers.append(bl.Follower(used, cp.Minimize(np.append(length, 200) @ used + paid), [balance]))
        revenue += demand * paid
    return bl.Problem(bl.Leader(toll, cp.Maximize(revenue)), *followers)


def tariff(consumers=20, hours=24):
    """Hourly prices with a capped mean, for consumers who shift their use from the hours that they prefer."""
    random = np.random.default_rng(0)
    wholesale = 10 - 5 * np.cos(np.linspace(0, 2 * np.pi, hours)) + random.random(hours)
    price = cp.Variable(hours, name="price", bounds=[5, 30])
    used = cp.Variable((consumers, hours), name="used", bounds=[0, random.uniform(1, 3, (consumers, hours))])
    load, bother = cp.sum(used, axis=0), cp.sum(cp.multiply(random.uniform(0, 8, used.shape), used))
    need = cp.sum(used, axis=1) == random.uniform(0.3, 0.8, consumers) * hours
    retailer = bl.Leader(price, cp.Maximize((price - wholesale) @ load), [cp.mean(price) <= 15])
    return bl.Problem(retailer, bl.Follower(used, cp.Minimize(price @ load + bother), [need]))


def knapsack_interdiction(items=30):
    random = np.random.default_rng(0)
    profit, weight, price = random.integers(1, 100, (3, items))
    removed, packed = (cp.Variable(items, name=name, boolean=True) for name in ("removed", "packed"))
    rows = [weight @ packed <= weight.sum() // 3, packed <= 1 - removed]
    leader = bl.Leader(removed, cp.Minimize(profit @ packed), [price @ removed <= price.sum() // 4])
    return bl.Problem(leader, bl.Follower(packed, cp.Maximize(profit @ packed), rows))


def worst_demand(depots=20, towns=60, budget=15):
    """The dearest demand of a transport problem, within a budget of uncertainty."""
    random = np.random.default_rng(0)
    usual, surge = random.integers(10, 100, (2, towns))
    share = cp.Variable(towns, name="share", bounds=[0, 1])
    sent = cp.Variable((depots, towns), name="sent", nonneg=True)
    cost = cp.sum(cp.multiply(random.integers(1, 100, sent.shape), sent))
    stock = np.ceil((usual + surge).sum() / depots)
    rows = [cp.sum(sent, axis=0) >= usual + cp.multiply(surge, share), cp.sum(sent, axis=1) <= stock]
    leader = bl.Leader(share, cp.Maximize(cost), [cp.sum(share) <= budget])
    return bl.Problem(leader, bl.Follower(sent, cp.Minimize(cost), rows))


def line_attack(buses=24, strikes=3):
    """The lines whose loss sheds most load under DC power flow, which is no network flow problem."""
    d = networks.power_grid(buses, np.random.default_rng(0))
    struck = cp.Variable(len(d.edges), name="struck", boolean=True)
    output = cp.Variable(len(d.capacity), name="output", bounds=[0, d.capacity])
    shed, angle = cp.Variable(buses, name="shed", bounds=[0, d.load]), cp.Variable(buses, name="angle")
    flow = cp.multiply(1 - struck, d.lines.T @ angle)
    rows = [d.sites @ output + shed - d.lines @ flow == d.load, flow <= d.limit, -flow <= d.limit]
    operator = bl.Follower([output, shed, angle], cp.Minimize(cp.sum(shed)), rows)
    return bl.Problem(bl.Leader(struck, cp.Maximize(cp.sum(shed)), [cp.sum(struck) <= strikes]), operator)


def toll_booths(nodes=20, origins=4, tolled=24):
    """Congestion tolls, where each road that is tolled needs a booth, and booths are few."""
    tolls = gallery("tolls", nodes=nodes, origins=origins, tolled=tolled)
    (toll,), booth = tolls.leader.variables, cp.Variable(tolled, name="booth", boolean=True)
    rows = [toll <= 10 * booth, cp.sum(booth) <= tolled // 3]
    return bl.Problem(bl.Leader([toll, booth], tolls.leader.objective, rows), *tolls.followers)


def curved_limits(size=15):
    """A linear leader over a linear follower, whose limits are sums of exponentials."""
    random = np.random.default_rng(0)
    x, y = cp.Variable(size, name="x", bounds=[-1, 1]), cp.Variable(size, name="y", bounds=[-2, 2])
    loads, (on_x, on_y, cost) = random.random((size, size)) < 0.3, random.normal(size=(3, size))
    rows = [loads @ cp.exp(y) <= loads.sum(axis=1) + 1 + random.uniform(-1, 1, loads.shape) @ x / 3]
    return bl.Problem(bl.Leader(x, cp.Minimize(on_x @ x + on_y @ y)), bl.Follower(y, cp.Minimize(cost @ y), rows))


def double_well():
    """A follower with two local minima, between which the leader tilts it."""
    x, y = cp.Variable(name="x", bounds=[-1, 1]), cp.Variable(name="y", bounds=[-2, 2])
    follower = bl.Follower(y, cp.Minimize(y**4 - 2 * y**2 + x * y))
    return bl.Problem(bl.Leader(x, cp.Minimize((x - 0.5) ** 2 + (y - 1) ** 2)), follower)


def coupled_wells(size=3):
    """A follower with a double well in each variable, and a random coupling between them."""
    random = np.random.default_rng(0)
    x, y = cp.Variable(size, name="x", bounds=[-1, 1]), cp.Variable(size, name="y", bounds=[-2, 2])
    coupling, (wanted_x, wanted_y) = random.normal(size=(size, size)) / size, random.uniform(-1, 1, (2, size))
    follower = bl.Follower(y, cp.Minimize(cp.sum(y**4 - 2 * y**2) + y @ (coupling @ y) + x @ y))
    return bl.Problem(bl.Leader(x, cp.Minimize(cp.sum_squares(x - wanted_x) + cp.sum_squares(y - wanted_y))), follower)


def oligopoly(firms=3, fringe=5):
    """Firms choose their outputs at once, and small producers with limited capacity follow at the market's price."""
    random = np.random.default_rng(0)
    outputs = [cp.Variable(name=f"output{firm}", bounds=[0, 50]) for firm in range(firms)]
    small = cp.Variable(fringe, name="small", bounds=[0, random.uniform(2, 6, fringe)])
    left = 100 - sum(outputs)
    surplus = (left - random.uniform(15, 30, fringe)) @ small - cp.sum(small) ** 2 / 2 - cp.sum_squares(small)
    margins = left - cp.sum(small) - random.uniform(5, 15, firms)
    leaders = [bl.Leader(output, cp.Maximize(margins[firm] * output)) for firm, output in enumerate(outputs)]
    return bl.Game(leaders, bl.Follower(small, cp.Maximize(surplus)))
