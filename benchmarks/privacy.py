"""How well a curious agent can rebuild a neighbour's value function, and what masks cost.

The curious agent knows the algorithm, the graph, the chain and the shared trajectory. It keeps all
that it hears, and takes off the masks that it shares with the senders. Plain messages are linear in
the agents' reward tables, so it replays the run for each unit table and solves for the real ones by
least squares. Its victim is the easiest one: a leaf of the spanning tree, whose parent it is.
"""

import warnings

import networkx as nx
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv
from problems import make
from report import percent, seconds, spread, table
from wiretap import on_ranks

from dgtd_learners import (
    DGTD,
    AutoDGTD,
    DistributedLSTD,
    EvaluationWarning,
    Network,
    Transitions,
    collect,
    evaluate,
    exact,
)
from dgtd_learners.networks import fixed_point
from dgtd_learners.networks.network import resolve
from dgtd_learners.networks.tree import spanning_trees

GAMMA, STEPS, STATES, REPEATS = 0.5, 300, 5, 5
GRAPHS = {
    "a neighbour, ring of 5": nx.cycle_graph(5),
    "a neighbour, ring of 20": nx.cycle_graph(20),
    "the hub, star of 20": nx.star_graph(19),
}


class KeptStream:
    """A mask stream whose holder keeps the masks."""

    def __init__(self, stream):
        self.stream, self.masks = stream, []

    def update_into(self, zeros, buffer):
        self.stream.update_into(zeros, buffer)
        self.masks.append(np.frombuffer(buffer, "<u4").astype(np.int64))


def watch_means(learner, keep):
    """Call `keep(values, means)` after each mean that the learner takes."""
    mean = learner.channel.mean

    def watched(values, *arguments, **named):
        means = mean(values, *arguments, **named)
        keep(values, means)
        return means

    learner.channel.mean = watched


class Attack:
    def __init__(self, graph):
        self.graph, self.n = graph, len(graph)
        tree, _ = spanning_trees(resolve(graph).graph[0])
        self.victim = tree.order[-1]
        self.curious = tree.parent[self.victim]
        below = nx.DiGraph((tree.parent[agent], agent) for agent in tree.order[1:])
        self.branches = {c: {c, *nx.descendants(below, c)} for c in below[self.curious]}
        env = make("RandomChain", n_states=STATES, n_agents=self.n)
        self.truth = exact(env, gamma=GAMMA)
        self.data = collect(env, steps=STEPS, features=np.eye(STATES))

    def error(self, guess):
        own = self.truth.agent_values[self.victim]
        return np.linalg.norm(guess - own) / np.linalg.norm(own)

    def from_the_sum(self):
        """The error of guessing the mean of the others, which the team's value gives away."""
        return self.error(np.delete(self.truth.agent_values, self.curious, 0).mean(axis=0))

    def on_sums(self, kind, secure):
        """The error from all that the curious agent sees of a least-squares learner."""
        network = {"graph": self.graph, "secure": secure}
        found, _ = on_ranks(self.n, lambda tap: self._listen(kind, network, tap))
        groups = [{self.curious}, range(self.n), *self.branches.values()]
        members = [[agent in group for agent in range(self.n)] for group in groups]
        responses = np.transpose([self._terms(kind, unit) for unit in np.eye(STATES)])
        return self._solve(np.kron(members, responses), np.hstack(found[self.curious]).ravel())

    def on_estimates(self):
        """The error from the w that Algorithm 1's neighbours send at every step."""
        units = np.eye(self.n * STATES).reshape(-1, self.n, STATES)
        responses = np.transpose([self._estimates(self.data.features @ unit.T) for unit in units])
        return self._solve(responses, self._estimates(self.data.rewards))

    def _solve(self, responses, heard):
        rewards = np.linalg.lstsq(responses, heard)[0].reshape(self.n, STATES)[self.victim]
        return self.error(np.linalg.solve(np.eye(STATES) - GAMMA * self.truth.transitions, rewards))

    def _with(self, rewards):
        return Transitions(self.data.features, rewards, self.data.next_features)

    def _estimates(self, rewards):
        learner, batch, heard = DGTD(self.graph, STATES, GAMMA), self._with(rewards), []
        for t in range(STEPS):
            learner.update(batch[t : t + 1])
            heard.append(learner.weights[list(self.graph[self.curious])])
        return np.ravel(heard)

    def _terms(self, kind, table):
        """What an agent with this table of rewards puts into the sums."""
        learner, terms = kind(self.graph, STATES, GAMMA), []
        watch_means(learner, lambda values, _: terms.append(values[0].copy()))
        learner.update(self._with(np.tile(self.data.features @ table, (self.n, 1)).T))
        learner.settle()
        return np.ravel(terms)

    def _listen(self, kind, network, tap):
        """Per sum: the agent's own term, the total, and each branch's message."""
        learner, seen = kind(Network(**network, transport=tap), STATES, GAMMA), []
        streams = learner.channel._masks._streams if network["secure"] else []
        streams[:] = [(adds, subtracts, KeptStream(stream)) for adds, subtracts, stream in streams]

        def read(child):
            message = next(rows[0] for sender, rows in tap.heard if sender == child)
            if not network["secure"]:
                return message
            for adds, subtracts, kept in streams:  # the ends count from this agent
                if tap.rank + adds + subtracts in self.branches[child]:
                    message = message + (-1 if adds else 1) * kept.masks[0]
            return fixed_point.units(message.astype(np.int64))[:STATES] / 2.0**64

        def keep(values, means):
            seen.append([values[0].copy(), self.n * means[0], *map(read, self.branches)])
            for record in (tap.heard, *(kept.masks for *_, kept in streams)):
                record.clear()

        if tap.rank == self.curious:
            watch_means(learner, keep)
        learner.update(self._with(self.data.rewards[:, tap.rank]))
        learner.settle()
        return seen


def attack_rows():
    for name, graph in GRAPHS.items():
        attack = Attack(graph)
        errors = [attack.on_estimates()] + [
            attack.on_sums(kind, secure)
            for secure in (False, True)
            for kind in (AutoDGTD, DistributedLSTD)
        ]
        yield name, percent(attack.from_the_sum()), *(f"{error:.0e}" for error in errors)


class Drift(ParallelEnv):
    """About as cheap as a foreign env can be, so that the masks' share of the time is largest."""

    metadata = {"name": "drift"}  # noqa: RUF012
    state_space, one_action = spaces.Box(-1, 1, (2,)), spaces.Discrete(2)

    def __init__(self, n_agents):
        self.possible_agents = [f"agent_{i}" for i in range(n_agents)]
        self.prices = np.linspace(1, 2, n_agents)

    def observation_space(self, agent):
        return self.state_space

    def action_space(self, agent):
        return self.one_action

    def state(self):
        return self.position

    def each(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def reset(self, seed=None, options=None):
        self.rng = np.random.default_rng(seed) if seed is not None else self.rng
        self.agents, self.position, self.time = self.possible_agents, np.zeros(2, np.float32), 0
        return self.each(self.position), self.each({})

    def step(self, actions):
        rewards = dict(
            zip(self.agents, (self.prices * self.position[0] ** 2).tolist(), strict=True)
        )
        self.position = 0.8 * self.position + 0.4 * (self.rng.random(2, np.float32) - 0.5)
        self.time += 1
        over = self.time == 200
        self.agents = [] if over else self.agents
        return self.each(self.position), rewards, self.each(False), self.each(over), self.each({})


def cost_rows():
    problems = {
        "20 agents, a cheap foreign env": (Drift(20), lambda _: 0, REPEATS, "1.2×"),
        "1,000 agents, RandomChain": (make("RandomChain", n_agents=1000), None, 3, "60 s"),
    }
    for name, (env, policy, repeats, target) in problems.items():

        def run(secure, steps=100_000, env=env, policy=policy):
            evaluate(env, policy, gamma=0.9, steps=steps, graph=Network(secure=secure))

        run(True, 1000)  # imports and compiles
        times = [[seconds(lambda s=s: run(s)) for s in (False, True)] for _ in range(repeats)]
        plain, masked = np.transpose(times)
        yield name, spread(plain, " s"), spread(masked, " s"), spread(masked / plain, "×"), target


if __name__ == "__main__":
    warnings.simplefilter("ignore", EvaluationWarning)
    plain = ("DGTD", "AutoDGTD", "DistributedLSTD")
    header = ("who listens", "guessing from the sum", *plain, *(f"{x}, masked" for x in plain[1:]))
    table("Relative error of the rebuilt value function", header, attack_rows())
    header = ("100,000 steps on a ring", "plain", "masked", "masked ÷ plain", "target, at most")
    table("The cost of masks: median (range)", header, cost_rows())
