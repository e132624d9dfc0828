"""The problems of the accuracy grid."""

from typing import Any, NamedTuple

import numpy as np
import pettingzoo
from matplotlib import cbook

from dgtd_envs import FiniteMDP, FiniteMDPEnv, read_prices
from dgtd_learners import RBF, Network, collect, exact

STEPS = 50_000
MSFT = cbook.get_sample_data("msft.csv", asfileobj=False)


class Problem(NamedTuple):
    env: Any
    features: Any
    graph: str

    def network(self, **behaviour):
        return Network(self.graph, len(self.env.possible_agents), **behaviour)

    def data(self, seed, steps=STEPS):
        return collect(self.env, steps=steps, features=self.features, seed=seed)

    def truth(self, gamma):
        return exact(self.env, gamma=gamma, features=self.features)


def make(name, **arguments):
    """A task with no time limit, so that the data follows the stationary distribution."""
    return pettingzoo.make("parallel", f"dgtd/{name}-v0", max_cycles=10**9, **arguments)


def garnet(n_agents, graph, scaled=False):
    """200 states with 5 successors each; a constant and 15 uniform random features."""
    features = np.c_[np.ones(200), np.random.default_rng(0).random((200, 15))]
    scale = np.geomspace(1e-3, 1e3, 16) if scaled else 1.0
    env = make("RandomChain", n_states=200, branching=5, n_agents=n_agents)
    return Problem(env, features * scale, graph)


def slow_walk(n_states=100, features=None):
    """A walk of ±1 between reflecting ends, with rewards that rise along it."""
    states = np.arange(n_states)
    moves = sum(np.eye(n_states)[(states + step).clip(0, n_states - 1)] for step in (-1, 1)) / 2
    rewards = states / n_states + np.random.default_rng(0).random((10, n_states))
    env = FiniteMDPEnv(FiniteMDP(moves, rewards), max_cycles=None)
    return Problem(env, features or RBF(11), "path")


GRID = {
    "Example 1": lambda: Problem(make("StockTrading"), RBF(11), "ring"),
    "Example 2": lambda: Problem(make("RandomChain"), RBF(3), "star"),
    "Garnet, ring of 20": lambda: garnet(20, "ring"),
    "Garnet, ring of 100": lambda: garnet(100, "ring"),
    "Garnet, star of 100": lambda: garnet(100, "star"),
    "Scaled, ring of 20": lambda: garnet(20, "ring", scaled=True),
    "Scaled, ring of 100": lambda: garnet(100, "ring", scaled=True),
    "Scaled, star of 100": lambda: garnet(100, "star", scaled=True),
    "Slow walk, path of 10": slow_walk,
    "Real prices, tabular": lambda: Problem(
        make("StockTrading", prices=read_prices(MSFT)), None, "ring"
    ),
}


def central_lstd(data, gamma):
    """(q,) from every reward, in plain NumPy: the statistical limit."""
    X, X2 = (
        x.toarray() if hasattr(x, "toarray") else x for x in (data.features, data.next_features)
    )
    scale = 1 / np.linalg.norm(X, axis=0)
    Z, E = X * scale, (X - gamma * X2 * ~data.terminated[:, None]) * scale
    return scale * np.linalg.solve(Z.T @ E, Z.T @ data.rewards.mean(axis=1))


def samples(batch, gamma, lam=0.0):
    """Per step: φ, e and the trace z, each (N, q), and the rewards."""
    n = batch.n_agents
    z = carry = 0.0
    for t in range(len(batch)):
        phi, following = (
            np.broadcast_to(x[t], (n, batch.n_features))
            for x in (batch.features, batch.next_features)
        )
        ended, cut = (
            np.broadcast_to(x[t], n)[:, None] for x in (batch.terminated, batch.truncated)
        )
        ratio = 1.0 if batch.ratios is None else np.broadcast_to(batch.ratios[t], n)[:, None]
        z = ratio * (carry * z + phi)
        carry = gamma * lam * ~(ended | cut)
        yield phi, phi - gamma * ~ended * following, z, batch.rewards[t]


def learned(learner, data):
    learner.update(data)
    return learner.weights
