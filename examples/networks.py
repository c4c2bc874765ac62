"""Generated networks for the gallery. An incidence matrix has a row for each node, with +1 where an arc leaves it."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay


def incidence(arcs, nodes):
    identity = sp.eye_array(nodes, format="csc")
    return sp.csr_array(identity[:, arcs[:, 0]] - identity[:, arcs[:, 1]])


def planar(nodes, random):
    """Random places in a square, and the edges of their Gabriel graph."""
    places = random.random((nodes, 2))
    triangles = np.sort(Delaunay(places).simplices)
    edges = np.unique(np.vstack([triangles[:, [0, 1]], triangles[:, [0, 2]], triangles[:, [1, 2]]]), axis=0)
    to_start, to_end = (places[edges[:, side], None] - places for side in (0, 1))
    return places, edges[((to_start * to_end).sum(axis=2) >= 0).all(axis=1)]


def power_grid(buses, random):
    """Every third bus has a plant. Flows are `lines.T @ angle`, in MW."""
    places, edges = planar(buses, random)
    load, sites = random.integers(20, 80, buses).astype(float), sp.eye_array(buses, format="csc")[:, ::3]
    capacity = np.round(random.uniform(0.9, 2.1, sites.shape[1]) * load.sum() / sites.shape[1])
    limit = random.integers(8, 16, len(edges)) * 10.0
    lines = incidence(edges, buses)
    return SimpleNamespace(
        places=places, edges=edges, lines=lines, sites=sites, load=load, capacity=capacity, limit=limit
    )


def draw(axes, places, edges, chosen, colour, label):
    """The chosen edges, over all the others in grey."""
    axes.plot(*places[edges].T, color="0.8", linewidth=1, zorder=0)
    axes.plot(*places[edges[chosen]].T, color=colour, linewidth=3)
    axes.plot([], [], color=colour, linewidth=3, label=label)
    axes.set_axis_off()
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, -0.1), ncols=2, frameon=False)
