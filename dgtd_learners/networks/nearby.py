"""Who is within a few links of whom."""

import networkx as nx
from scipy import sparse


def paths_within(adjacency: sparse.csr_array, hops: int) -> list[list[list[int]]]:
    """For each agent, a shortest path to each agent within `hops` links: nearest, then lowest."""
    graph = nx.from_scipy_sparse_array(adjacency)
    found = (nx.single_source_shortest_path(graph, agent, hops) for agent in range(len(graph)))
    return [sorted(paths.values(), key=lambda path: (len(path), path[-1])) for paths in found]
