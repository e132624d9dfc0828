"""Experience from a Gymnasium env."""

from dgtd_learners.collection.stepping import Stepper
from dgtd_learners.environments import signals


class GymStepper(Stepper):
    """A Gymnasium env. A cheap one takes microseconds a step, so this loop is kept lean."""

    def _reset(self, seed: int | None) -> None:
        observation, info = signals.reset(self._env, seed)
        self._now = observation, info, self._encode(observation)
        self._starts.append(self._now[-1])

    def _advance(self, steps: int) -> None:
        acting, step, encode, add = self._acting, self._env.step, self._encode, self._rows.append
        choose, (agent,), limit, left = acting.choose, self._actors, self._limit, self._left
        observation, info, state = self._now
        mask_of = self._environment.mask_of
        for _ in range(steps):
            action, ratio = choose(agent, observation, mask_of(observation, info))
            result = step(action)
            try:
                observation, reward, terminated, truncated, info = result
            except ValueError:
                raise signals.wrong_step(result) from None
            if type(reward) is not float:
                reward = signals.as_reward(reward)
            before, state = state, encode(observation)
            draws = acting.take_draws() if acting.draws else ()
            left -= 1
            if terminated or truncated or not left:
                cut = not (terminated or truncated)
                flags = bool(terminated), bool(truncated or cut), cut
                add((before, state, reward, *flags, limit, ratio, 0, draws))
                self._end()
                return
            add((before, state, reward, False, False, False, limit, ratio, 0, draws))
        self._now, self._left = (observation, info, state), left
