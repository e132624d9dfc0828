"""What each rank runs in test_mpi.py."""

import sys
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
from helpers import Corridor, random_batch, task

from dgtd_learners import AutoDGTD, Network, Transitions, evaluate, train_actor_critic

RING, PATH = (nx.to_numpy_array(graph(6)) for graph in (nx.cycle_graph, nx.path_graph))
PATH = np.roll(PATH, 3, (0, 1))  # the ring without the link between agents 2 and 3
SETTINGS = {
    **{method: {"method": method} for method in ("auto-dgtd", "dgtd", "lstd", "consensus-td")},
    "drop": {"links": {"graph": "random", "drop": 0.3}, "communicate_every": 3},
    "gossip": {"links": {"graph": "star", "gossip": True}, "method": "dgtd"},
    "private": {"sampling": "private", "lam": 0.5},
    "sums": {"links": {"graph": "random", "drop": 0.3}},
    "secure": {"links": {"graph": "grid", "secure": True, "drop": 0.2}},
    "agent lost": {"links": {"silent": {4: (990, 10**9)}}},
    "link lost": {"links": {"graph": [RING] * 20 + [PATH] * 200}},
    "stepped": {"policy": lambda _: [0.3, 0.7]},
    "rtol": {"rtol": 0.05, "steps": 50_000},
}


def results(mpi, folder):
    """All agents' weights in each setting."""
    env, found = task("Garnet", n_agents=6, n_states=5), {}
    for name, settings in SETTINGS.items():
        settings = {"gamma": 0.9, "steps": 1000, **settings}
        graph = Network(**settings.pop("links", {}), mpi=mpi)
        found[name] = evaluate(env, graph=graph, **settings).weights
    simulators = [Corridor(loop=bool(i % 2)) for i in range(4)]
    found["list"] = evaluate(
        simulators, "random", gamma=0.5, steps=500, graph=Network(mpi=mpi)
    ).weights
    policies = train_actor_critic(env, gamma=0.9, steps=1500, graph=Network(mpi=mpi)).policies
    found["train"] = np.array([policy.weights for policy in policies.values()])
    near = {"hops": 2, "start_from": "fixed", "graph": Network("path", drop=0.2, mpi=mpi)}
    training = train_actor_critic(task("Platoon", n_agents=6), gamma=0.9, steps=600, **near)
    found["hops"] = np.array([policy.weights for policy in training.policies.values()])
    learner, batch = AutoDGTD(Network("ring", 6, mpi=mpi), 3, 0.9), random_batch(200, 6, 3)
    own = Transitions(batch.features, batch.rewards[:, learner.agents], batch.next_features)
    learner.update(own[:77])
    learner.save(folder / f"learner-{mpi}.npz")
    learner = AutoDGTD.load(folder / f"learner-{mpi}.npz", mpi=mpi)
    learner.update(own[77:])
    found["own loop"] = learner.channel.report(learner.weights)
    return found


if __name__ == "__main__":
    from mpi4py import MPI

    warnings.simplefilter("ignore")
    everything = results(True, Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        np.savez(Path(sys.argv[1]) / "results.npz", **everything)
