"""Communication graphs, from whatever the user has to a sparse adjacency matrix."""

import math
from collections.abc import Sequence, Sized
from typing import TypeAlias

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dgtd_envs import checks

GRAPH_NAMES = ("ring", "path", "star", "complete", "grid", "random")
Graph: TypeAlias = nx.Graph | sparse.sparray | sparse.spmatrix | np.ndarray | Sequence
_TWO_WAY = "links must be two-way unless secure=True"


def named_adjacency(name: str, n_agents: int, seed: int) -> sparse.csr_array:
    """The (N, N) adjacency matrix of one of `GRAPH_NAMES`."""
    n = checks.whole_number("n_agents", n_agents)
    nodes = np.arange(n)
    pairs: tuple[np.ndarray, ...] = (nodes[:-1], nodes[1:])
    if name == "ring":
        pairs = (nodes, np.roll(nodes, -1))
    elif name == "star":
        pairs = (np.zeros(n, dtype=int), nodes)
    elif name == "complete":
        checks.fits_in_memory(f"a complete graph of {n:,} agents", 8 * n**2, "use a sparser graph")
        pairs = np.triu_indices(n, 1)
    elif name == "grid":
        width = math.ceil(math.sqrt(n))
        left, above = nodes[:-1][nodes[1:] % width > 0], nodes[: max(n - width, 0)]
        pairs = (np.r_[left, above], np.r_[left + 1, above + width])
    elif name == "random":
        rng = np.random.default_rng(seed)
        order = rng.permutation(n)  # a path through it keeps the graph connected
        pairs = (np.r_[order[:-1], nodes], np.r_[order[1:], rng.integers(n, size=n)])
    one_way = sparse.csr_array((np.ones(len(pairs[0])), tuple(pairs)), shape=(n, n))
    return _without_loops((one_way + one_way.T) > 0)


def adjacency(
    graph: Graph, agents: Sequence | None = None, one_way: bool = False
) -> sparse.csr_array:
    """The weighted adjacency matrix of a networkx graph or a matrix, in the agents' order.

    Nodes that are the agents' names, or the numbers 0 to N - 1, stand for those agents. Other
    labels are taken in the graph's own node order. With `one_way`, entry (i, j) is a link
    from i to j.
    """
    if isinstance(graph, nx.Graph):
        if graph.is_directed() and not one_way:
            raise ValueError(f"graph is directed, but {_TWO_WAY}; use to_undirected()")
        if len(graph) == 0:
            raise ValueError("graph has no nodes")
        orders = (agents or (), range(len(graph)), graph)
        nodes = next(list(order) for order in orders if set(order) == set(graph))
        graph = nx.to_scipy_sparse_array(graph, nodelist=nodes, dtype=np.float64)
    elif not sparse.issparse(graph):
        if not isinstance(graph, np.ndarray | list | tuple):
            raise TypeError(
                "graph must be a networkx graph, an adjacency matrix, a Network or one of "
                f"{', '.join(GRAPH_NAMES)}; got {type(graph).__name__}"
            )
        graph = checks.float_array("graph", graph)
    shape = np.shape(graph)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"graph must be a square adjacency matrix, got shape {shape}")
    matrix = _without_loops(graph)
    if not (np.isfinite(matrix.data) & (matrix.data > 0)).all():
        raise ValueError("graph has a negative or non-finite edge weight")
    if one_way:
        return matrix
    rows, columns = (abs(matrix - matrix.T) > 1e-12 * matrix.data.max(initial=0)).nonzero()
    if len(rows):
        raise ValueError(
            f"graph is directed: its matrix is not symmetric at ({rows[0]}, {columns[0]}), but "
            f"{_TWO_WAY}"
        )
    return _without_loops((matrix + matrix.T) / 2)


def check_connected(matrix: sparse.csr_array) -> None:
    """Refuse a graph on which some agents can never hear of others."""
    parts, labels = csgraph.connected_components(matrix, directed=False)
    if parts > 1:
        raise ValueError(
            f"graph is not connected: it has {parts} parts, and no path leads from agent 0 to "
            f"agent {np.argmax(labels != labels[0])}; add links between the parts"
        )
    parts, labels = csgraph.connected_components(matrix, connection="strong")
    if parts > 1:
        raise ValueError(
            "graph is not strongly connected: messages cannot go both ways between agent 0 and "
            f"agent {np.argmax(labels != labels[0])}; add links that lead back"
        )


def _without_loops(matrix: Graph) -> sparse.csr_array:
    entries = sparse.coo_array(matrix, dtype=np.float64)
    keep = (entries.row != entries.col) & (entries.data != 0)
    places = entries.row[keep], entries.col[keep]
    result = sparse.csr_array((entries.data[keep], places), shape=entries.shape)
    result.sort_indices()
    return result


def default_graph(own: object, agents: Sized) -> nx.Graph | str:
    """An env's `own` graph if it is a connected, two-way one over its agents, or else a ring."""
    fits = isinstance(own, nx.Graph) and not own.is_directed() and len(own) == len(agents)
    return own if fits and nx.is_connected(own) else "ring"
