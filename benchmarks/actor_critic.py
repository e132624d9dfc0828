"""The networked actor-critic beside independent learners and centralised PPO."""

import time

import gymnasium as gym
import numpy as np
import pettingzoo
from known_answers import simple_spread, spread_returns
from report import table

from dgtd_learners import AutoDGTD, Network, Transitions, exact, train_actor_critic
from dgtd_learners.control.actor import Improver
from dgtd_learners.control.rollouts import Plan, Rollouts
from dgtd_learners.environments.describe import describe

GAMMA, STEPS = 0.9, 200_000
TASKS = [*((name, n) for name in ("Commons", "Garnet") for n in (3, 4, 5)), ("Garnet", 20)]


def gap_closed(env, policies):
    """0 for the uniform policy, 1 for the optimum."""
    uniform, value = (
        exact(env, "random", gamma=GAMMA),
        exact(env, policies, gamma=GAMMA).start_value,
    )
    return (value - uniform.start_value) / (uniform.optimal_start_value - uniform.start_value)


def networked(env, steps, seed):
    return train_actor_critic(env, gamma=GAMMA, steps=steps, seed=seed).policies


def independent_learners(env, steps, seed, batch=800):
    """The same actors, each on the TD error of its own reward and its own critic."""
    agents = env.possible_agents
    rng = np.random.default_rng(seed)
    rollouts = Rollouts(describe(env), range(len(agents)), Plan(GAMMA, steps), rng)
    q = rollouts.features.n_features
    critics = [AutoDGTD(Network(n_agents=1), q, GAMMA, memory=10 * batch) for _ in agents]
    improvers = [Improver(policy) for policy in rollouts.policies]
    for _ in range(steps // batch):
        data, decisions = rollouts.draw(batch)
        features, following = map(rollouts.features.transform, (data.states, data.next_states))
        for critic, improver, own, rewards in zip(
            critics, improvers, decisions, data.rewards.T, strict=True
        ):
            critic.update(Transitions(features, rewards, following))
            improver.improve(own, rewards + (GAMMA * following - features) @ critic.weights[0])
    return dict(zip(agents, rollouts.policies, strict=True))


def central_ppo(env, steps, seed):
    """SB3's defaults on the team view, read out as one table per agent.

    Eight copies of the env share out the default rollout of 2,048 steps, which is faster.
    """
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    torch.set_num_threads(1)
    name, n = f"dgtd/{env.metadata['name']}-v0", len(env.possible_agents)
    team = DummyVecEnv([lambda: gym.make(name, n_agents=n)] * 8)
    policy = PPO("MlpPolicy", team, n_steps=256, gamma=GAMMA, seed=seed).learn(steps).policy
    with torch.no_grad():
        parts = policy.get_distribution(torch.arange(env.mdp.n_states)).distribution
    return np.array([part.probs.numpy() for part in parts])


def finite_rows():
    for name, n in TASKS:
        env = pettingzoo.make("parallel", f"dgtd/{name}-v0", n_agents=n)
        networked(env, 1000, 0)  # compile
        cells = []
        for train, seeds in (
            (networked, 10),
            (independent_learners, 10),
            (central_ppo, 3 * (n == 4)),
        ):
            began = time.perf_counter()
            gaps = [gap_closed(env, train(env, STEPS, seed)) for seed in range(seeds)]
            each = (time.perf_counter() - began) / max(seeds, 1)
            cells.append(f"{np.median(gaps):.0%} ({min(gaps):.0%}), {each:.1f} s" if gaps else "")
        yield name, n, *cells


def spread_rows():
    uniform = spread_returns(1.0, 500, 25)
    for seed in range(3):
        result = train_actor_critic(simple_spread(), gamma=GAMMA, steps=100_000, seed=seed)
        trained = spread_returns(
            1.0, 500, 25, lambda a, x, rng, p=result.policies: p[a].act(x, rng)
        )
        gain = trained - uniform
        noise = 1.96 * gain.std() / np.sqrt(len(gain))
        yield (
            seed,
            f"{uniform.mean():.1f}",
            f"{trained.mean():.1f}",
            f"{gain.mean():.1f} ± {noise:.1f}",
            f"{result.seconds:.0f} s",
        )


if __name__ == "__main__":
    table(
        "Gap closed: median (worst), time",
        ("task", "agents", "networked", "independent", "PPO"),
        finite_rows(),
    )
    table("simple_spread", ("seed", "uniform", "trained", "gain", "time"), spread_rows())
