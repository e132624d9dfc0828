"""Experience from a PettingZoo ParallelEnv."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from dgtd_envs.views import team_ending
from dgtd_learners.aliases import AgentID, Content, Observation
from dgtd_learners.collection.stepping import Stepper
from dgtd_learners.environments.describe import Environment
from dgtd_learners.environments.signals import as_reward


def joint_state(
    environment: Environment,
    observations: Mapping[AgentID, Observation],
    terminations: Mapping[AgentID, bool],
) -> Observation:
    """A ParallelEnv's `state()`, else the observations of the agents that are present."""
    if environment.layout.agents is None:
        return environment.env.state()
    # An agent stopped by the time limit is still part of the state that is bootstrapped.
    present = environment.env.agents or [
        agent for agent in observations if not terminations.get(agent)
    ]
    return {agent: observations[agent] for agent in present}


class ParallelStepper(Stepper):
    """A PettingZoo ParallelEnv. An agent that is absent earns 0."""

    def _code(self, terminations: Mapping[AgentID, bool]) -> ArrayLike:
        return self._encode(joint_state(self._environment, self._observations, terminations))

    def _reset(self, seed: int | None) -> None:
        self._observations, self._infos = self._env.reset(seed=seed)
        self._state = self._code({})
        self._starts.append(self._state)

    def _advance(self, steps: int) -> None:
        env, acting, mask_of = self._env, self._acting, self._environment.mask_of
        actions, ratio = {}, 1.0
        for agent in env.agents:
            observation = self._observations[agent]
            mask = mask_of(observation, self._infos.get(agent))
            actions[agent], own_ratio = acting.choose(agent, observation, mask)
            ratio *= own_ratio
        self._observations, rewards, terminations, truncations, self._infos = env.step(actions)
        terminated, truncated = team_ending(env, terminations, truncations)
        # Some envs have no state once the last agent is gone, and a terminal one is never used.
        before = self._state
        self._state = before if terminated else self._code(terminations)
        earned = [as_reward(rewards.get(agent, 0.0)) for agent in self._rewarded]
        self._left -= 1
        cut = not (self._left or terminated or truncated)
        flags = terminated, truncated or cut, cut
        self._rows.append(
            (before, self._state, earned, *flags, self._limit, ratio, 0, acting.take_draws())
        )
        if any(flags):
            self._end()

    def position(self) -> Content | None:
        """Our own envs can be put back exactly where they were."""
        if self._environment.known_start is None:
            return None
        generators = [rng.bit_generator.state for rng in (self._acting.rng, self._env.np_random)]
        place = [self._env.current_state, self._env.cycles] if self._running else None
        return {"generators": generators, "place": place}

    def resume(self, position: Content) -> None:
        """Go on from `position`."""
        env = self._env
        self._restart()
        self._starts.clear()
        self._ready = self._running = position["place"] is not None
        for rng, state in zip(
            (self._acting.rng, env.np_random), position["generators"], strict=True
        ):
            rng.bit_generator.state = state
        if self._running:
            env.current_state, env.cycles = position["place"]
            self._observations = dict.fromkeys(env.agents, env.state())
            self._state = self._code({})
