"""Other people's envs and agents, each evaluated in one call, beside a plain loop's mean return."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pettingzoo
import torch
from report import table
from torch import nn

from dgtd_learners import TorchPolicy, evaluate

GAMMA, STEPS = 0.95, 10_000


def vmas_env():
    import vmas

    options = {"terminated_truncated": True, "max_steps": 25, "continuous_actions": False}
    return vmas.make_env("simple_spread", 1, wrapper="gymnasium", **options)


def team_episode(env, rng):
    """The rewards of one random episode in an env with Tuple spaces, as the team's mean."""
    env.reset(seed=int(rng.integers(2**30)))
    rewards, over = [], False
    while not over:
        _, earned, *flags, _ = env.step([int(rng.integers(part.n)) for part in env.action_space])
        rewards.append(np.mean(earned))
        over = any(flags)
    return rewards


def game_episode(env, rng):
    """The first player's rewards in one random game."""
    env.reset()
    rewards = []
    while not any(env.terminations.values()):
        env.step(int(rng.choice(np.flatnonzero(env.last()[0]["action_mask"]))))
        rewards.append(env.rewards[env.possible_agents[0]])
    return rewards


class Agent(nn.Module):
    """An untrained actor, in the shape that CleanRL's scripts give theirs."""

    def __init__(self):
        super().__init__()
        self.actor = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 2))


def agent_episode(agent, env, rng):
    """The rewards of one episode, with actions drawn by torch."""
    observation, _ = env.reset(seed=int(rng.integers(2**30)))
    rewards, over = [], False
    while not over:
        with torch.no_grad():
            choice = torch.distributions.Categorical(logits=agent.actor(torch.tensor(observation)))
        observation, reward, *flags, _ = env.step(choice.sample().item())
        rewards.append(reward)
        over = any(flags)
    return rewards


def plain_loop(env, episode, steps):
    rng, returns = np.random.default_rng(1), []
    while steps > 0:
        rewards = episode(env, rng)
        returns.append(GAMMA ** np.arange(len(rewards)) @ rewards)
        steps -= len(rewards)
    return f"{np.mean(returns):.4g} ± {1.96 * np.std(returns) / len(returns) ** 0.5:.2g}"


def rows():
    torch.manual_seed(0)
    agent = Agent()
    warehouse = partial(gym.make, "rware:rware-tiny-2ag-v2", disable_env_checker=True)
    teams = {
        "lbforaging": (partial(gym.make, "lbforaging:Foraging-8x8-2p-2f-v3"), STEPS),
        "RWARE": (warehouse, STEPS),
        "VMAS": (vmas_env, STEPS // 5),
    }
    for name, (make, steps) in teams.items():
        result = evaluate(make(), "random", gamma=GAMMA, steps=steps, time_limit="end")
        yield name, steps, shown(result), plain_loop(make(), team_episode, steps)
    game = pettingzoo.make("aec", "classic/tictactoe-v3")
    first = evaluate(game, "random", gamma=GAMMA, steps=STEPS).own_start_value[0]
    yield "Tic-tac-toe, first player", STEPS, f"{first:.4g}", plain_loop(game, game_episode, STEPS)
    pole = gym.make("CartPole-v1")
    result = evaluate(pole, TorchPolicy(agent.actor, output="logits"), gamma=GAMMA, steps=STEPS)
    loop = plain_loop(pole, partial(agent_episode, agent), STEPS)
    yield "CartPole, a CleanRL-style agent", STEPS, shown(result), loop


def shown(result):
    low, high = result.interval
    return f"{result.start_value[0]:.4g} ± {(high - low) / 2:.2g}"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*reward returned by")
    table("Other people's envs and agents", ["Env", "Steps", "`evaluate`", "A plain loop"], rows())
