"""Learning from a neighbourhood alone. Name parts to run only those: see `PARTS`."""

import subprocess
import sys
import time
import warnings

import gymnasium as gym
import numpy as np
import pettingzoo
from report import table

from dgtd_learners import evaluate, exact, train_actor_critic

STEPS = 200_000
WIRELESS, PLATOON = "dgtd/WirelessAccess-v0", "dgtd/Platoon-v0"
HEADER = ("learner", "seeds", "steps", "median (range)", "CPU seconds a seed")
SCALING_RUN = """
import resource, sys, time, warnings
import pettingzoo
from dgtd_learners import evaluate, train_actor_critic
warnings.simplefilter("ignore")
call = {"evaluate": evaluate, "train": train_actor_critic}[sys.argv[1]]
more = {"start_from": "fixed"} if call is train_actor_critic else {}
def run(n_agents):
    env = pettingzoo.make("parallel", "dgtd/Platoon-v0", n_agents=n_agents, max_cycles=100)
    call(env, gamma=0.95, hops=1, steps=2000, **more)
run(2)
began = time.perf_counter()
run(int(sys.argv[2]))
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def spread(values, form):
    low, middle, high = np.percentile(values, [0, 50, 100])
    return f"{middle:{form}}" + f" ({low:{form}} to {high:{form}})" * (len(values) > 1)


def timed(function, *arguments, **settings):
    began = time.process_time()
    return function(*arguments, **settings), time.process_time() - began


def mean_return(env_id, act, gamma, episodes, **arguments):
    """An agent's mean return, by Monte Carlo. `act` takes a batch of the team view's states."""
    envs = [pettingzoo.make("parallel", env_id, **arguments) for _ in range(100)]
    total = 0.0
    for first in range(0, episodes, len(envs)):
        for seed, env in enumerate(envs, first):
            env.reset(seed=seed)
        for t in range(envs[0].max_cycles):
            actions = act(np.array([env.state() for env in envs]))
            total += gamma**t * sum(e.advance(a).mean() for e, a in zip(envs, actions, strict=True))
    return total / episodes


def ppo(env_id, gamma, **arguments):
    """SB3's defaults on the team view: one learner with the whole state and the mean reward."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    torch.set_num_threads(1)
    team = DummyVecEnv([lambda: gym.make(env_id, **arguments)] * 8)
    return PPO("MlpPolicy", team, n_steps=256, gamma=gamma, seed=0).learn(STEPS)


def wireless_score(policies):
    rng = np.random.default_rng(0)
    queues = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    running = [
        np.cumsum([policy.distribution(queue).chances for queue in queues], axis=1)[:, :-1]
        for policy in policies.values()
    ]

    def act(states):
        rows = zip(running, (states.reshape(len(states), -1, 2) @ [2, 1]).T, strict=True)
        return np.transpose([(own[s] < rng.random((len(s), 1))).sum(axis=1) for own, s in rows])

    return mean_return(WIRELESS, act, 0.7, 10_000)


def wireless():
    runs = [
        timed(train_actor_critic, WIRELESS, gamma=0.7, steps=STEPS, hops=1, seed=seed)
        for seed in range(5)
    ]
    scores = [wireless_score(training.policies) for training, _ in runs]
    row = "hops=1", 5, f"{STEPS:,}", spread(scores, ".3f"), spread([t for _, t in runs], ".0f")
    table("Wireless access: a user's return", HEADER, [row])


def wireless_ppo():
    model, seconds = timed(ppo, WIRELESS, 0.7)
    score = mean_return(WIRELESS, lambda states: model.predict(states)[0], 0.7, 10_000)
    row = "centralised PPO", 1, f"{model.num_timesteps:,}", f"{score:.3f}", f"{seconds:.0f}"
    table("Wireless access: a user's return", HEADER, [row])


def platoon():
    settings = {"gamma": 0.95, "steps": STEPS, "hops": 1, "start_from": "fixed"}
    runs = [timed(train_actor_critic, PLATOON, seed=seed, **settings) for seed in range(10)]
    best, rows = exact(PLATOON, gamma=0.95).optimal_start_value, []
    for name, mean_action in (("hops=1, mean action", True), ("hops=1, with its noise", False)):
        ratios = [
            exact(PLATOON, run.policies, gamma=0.95, deterministic=mean_action).start_value / best
            for run, _ in runs
        ]
        rows.append(
            (name, 10, f"{STEPS:,}", spread(ratios, ".3f"), spread([t for _, t in runs], ".0f"))
        )
    table("Platoon: cost ÷ the centralised optimum's", HEADER, rows)


def platoon_ppo():
    """PPO's episodes are as long as ours in training, but it starts from scratch."""
    model, seconds = timed(ppo, PLATOON, 0.95, max_cycles=100)
    value = mean_return(
        PLATOON,
        lambda states: model.predict(states, deterministic=True)[0],
        0.95,
        1000,
        max_cycles=200,
    )
    ratio = value / exact(PLATOON, gamma=0.95).optimal_start_value
    row = (
        "centralised PPO, mean action",
        1,
        f"{model.num_timesteps:,}",
        f"{ratio:.3g}",
        f"{seconds:.0f}",
    )
    table("Platoon: cost ÷ the centralised optimum's", HEADER, [row])


def coverage_rows(steps=20_000):
    # The long platoon's costs outgrow the discount for hundreds of steps, which restarts would cut.
    for n_agents, seeds, restarts in ((8, 100, True), (100, 20, False)):
        env = pettingzoo.make("parallel", PLATOON, n_agents=n_agents)
        truth = exact(env, gamma=0.95).start_value
        with warnings.catch_warnings(action="ignore"):
            settings = {"gamma": 0.95, "hops": 1, "steps": steps, "restarts": restarts}
            runs = [evaluate(env, seed=seed, **settings) for seed in range(seeds)]
        low, high = np.transpose([run.interval for run in runs])
        held, widths = ((low <= truth) & (truth <= high)).sum(), (low - high) / truth
        yield n_agents, f"{steps:,}", f"{truth:.5g}", f"{held} of {seeds}", spread(widths, ".2f")


def coverage():
    header = ("vehicles", "steps", "Lyapunov value", "intervals that hold it", "width ÷ value")
    table("Platoon: the interval with hops=1", header, coverage_rows())


def scaling_rows(repeats=3):
    for call in ("evaluate", "train"):
        commands = [[sys.executable, "-c", SCALING_RUN, call, str(n)] for n in (100, 1000)]
        runs = np.array(
            [[subprocess.check_output(c).split() for c in commands] for _ in range(repeats)], float
        )
        for (few, many), unit in zip(runs.T, ("seconds", "peak MB"), strict=True):
            yield call, unit, *(spread(x, ".1f") for x in (few, many, many / few))


def scaling():
    header = ("call", "measure", "100 agents", "1,000 agents", "ratio")
    table("Platoon, hops=1, 2,000 steps", header, scaling_rows())


PARTS = {
    part.__name__: part
    for part in (wireless, wireless_ppo, platoon, platoon_ppo, coverage, scaling)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
