"""Thirty vehicles, each seeing only its neighbours, improve on the fixed policy."""

import pettingzoo

import dgtd_envs  # noqa: F401
from dgtd_learners import exact, train_actor_critic

env = pettingzoo.make("parallel", "dgtd/Platoon-v0", n_agents=30)
training = train_actor_critic(env, gamma=0.95, hops=1, start_from="fixed", steps=10_000)

fixed, trained = exact(env, gamma=0.95), exact(env, training.policies, gamma=0.95)
print(f"cost per vehicle: fixed {-fixed.start_value:.1f}, trained {-trained.start_value:.1f}")
print(f"the centralised optimum is {-fixed.optimal_start_value:.1f}")
