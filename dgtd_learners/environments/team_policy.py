"""Which policy each agent of an environment follows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dgtd_learners.environments.describe import Environment
from dgtd_learners.policies import actors
from dgtd_learners.policies.actors import Actor
from dgtd_learners.policies.distributions import Choice, Choices, Distribution, Fixed
from dgtd_learners.policies.sb3 import SB3Policy

_REPEATS = 32  # calls per state that a function gets to show that it is random


class TeamPolicy:
    """The `policy` or `behavior` argument, checked against an environment.

    Args:
        role: The argument's name.
        given: Its value. Agents that it leaves out keep the env's fixed policies.
        environment: The environment.
        deterministic: Take each policy's most likely action.
        fixed: (N, S, A) tables to use in place of the env's fixed policies.
    """

    def __init__(
        self,
        role: str,
        given: Any,
        environment: Environment,
        deterministic: bool = False,
        fixed: NDArray[np.float64] | None = None,
    ) -> None:
        self.role, self.environment, self._deterministic = role, environment, deterministic
        inside = environment.inside
        self._fixed = inside.env.policies if inside and fixed is None else fixed
        by_member = given is None or isinstance(given, Mapping) or actors.is_table(given)
        # On a team view such policies are those of the team's members.
        self._members = inside.env if inside and inside.view == "team" and by_member else None
        self._owner: Any = self._members or environment
        self._agents = self._members.possible_agents if self._members else environment.agents
        self.policies = self._by_agent(given)
        self._given = {
            agent: actors.make_actor(
                f"{role} of {agent}" if len(self._agents) > 1 else role,
                policy,
                self._owner.observation_space(agent),
                self._owner.action_space(agent),
                deterministic,
            )
            for agent, policy in self.policies.items()
        }

    def _by_agent(self, given: Any) -> dict[Any, Any]:
        agents = self._agents
        if isinstance(given, np.ndarray) and given.ndim == 3 and len(given) == len(agents):
            given = dict(zip(agents, given, strict=True))
        if isinstance(given, Mapping):
            known = set(agents)
            for key in given:
                if key not in known and key not in range(len(agents)):
                    raise ValueError(f"{self.role} names {key!r}, but the agents are {agents[:10]}")
            chosen = {k if k in known else agents[k]: self._prepared(v) for k, v in given.items()}
        elif given is None:
            chosen = {}
        else:
            # A shared policy is for the agents that have a choice to make.
            choosers = [a for a in agents if getattr(self._owner.action_space(a), "n", 2) != 1]
            chosen = dict.fromkeys(choosers or agents, self._prepared(given))
            if choosers:
                chosen |= dict.fromkeys(set(agents) - set(choosers), "random")
        missing = [agent for agent in agents if agent not in chosen]
        if missing and self._fixed is None:
            raise ValueError(
                f"this env has no fixed policies, so {missing[0]} needs a {self.role}: pass a "
                "function, a table, an SB3 model or 'random'"
            )
        return chosen

    def _prepared(self, policy: Any) -> Any:
        policy = actors.normalised(policy)
        normalising = self.environment.kind == "sb3" and hasattr(
            self.environment.env, "normalize_obs"
        )
        if isinstance(policy, SB3Policy) and normalising:
            return policy.on_normalised_observations()
        return policy

    @property
    def has_functions(self) -> bool:
        """Whether any policy is a user's function, which cannot safely be made into a table."""
        return any(map(actors.is_function, self.policies.values()))

    def actors(self) -> dict[Any, Actor]:
        """An actor for each of the environment's agents."""
        each = {
            agent: self._given.get(agent) or self._fixed_actor(position)
            for position, agent in enumerate(self._agents)
        }
        if self._members is None:
            return each
        (team,) = self.environment.agents
        space = self.environment.action_space(team)
        return {team: lambda seen, _: Choices([act(seen, None) for act in each.values()], space)}

    def _model_index(self, position: int) -> int:
        assert self.environment.inside is not None
        view = self.environment.inside.view
        return view if isinstance(view, int) else position

    def _fixed_actor(self, position: int) -> Actor:
        assert self.environment.inside is not None
        assert self._fixed is not None
        env, index = self.environment.inside.env, self._model_index(position)
        count = int(env.mdp.n_actions[index])
        table = self._fixed[index, :, :count]
        actor = actors.make_actor(
            self.role, table, env.state_space, spaces.Discrete(count), self._deterministic
        )
        if self.environment.kind in (
            "parallel",
            "gym",
        ):  # a wrapper may have changed the observation
            return lambda _, mask: actor(env.current_state, mask)
        if not self.environment.layout.is_index:
            raise ValueError(f"a wrapper hides the state from the fixed policies; pass {self.role}")
        return actor

    def tables(self) -> NDArray[np.float64]:
        """(N, S, A) probabilities for all agents of the finite model inside the environment."""
        assert self.environment.inside is not None
        assert self._fixed is not None
        tables = self._fixed
        if self._deterministic:
            tables = np.eye(tables.shape[2])[tables.argmax(axis=2)]
            if isinstance(self.environment.inside.view, int):  # the other seats are part of the env
                others = np.arange(len(tables)) != self.environment.inside.view
                tables[others] = self._fixed[others]
        tables = tables.copy() if self._given else tables
        for position, agent in enumerate(self._agents):
            if agent in self._given:
                rows = self.table_of(agent, *tables.shape[1:])
                first = self._model_index(position)
                tables[first : first + len(rows)] = rows
        return tables

    def table_of(self, agent: Any, n_states: int, n_actions: int) -> NDArray[np.float64]:
        """(k, S, A) for one agent, where k is above 1 if it acts for a whole team."""
        actor, first = self._given[agent], int(self.environment.layout.low[0])
        repeats = _REPEATS if actors.is_function(self.policies[agent]) else 1
        rows = []
        for state in np.arange(first, first + n_states):
            row, *again = (_chances(actor(state, None), n_actions) for _ in range(repeats))
            if any((row != other).any() for other in again):
                raise ValueError(
                    f"{self.role} of {agent} is a function that picks at random; an exact answer "
                    "needs probabilities, so return those or pass a table"
                )
            rows.append(row)
        return np.stack(rows, axis=1)


def _chances(distribution: Distribution, n_actions: int) -> NDArray[np.float64]:
    if isinstance(distribution, Choices):
        return np.vstack([_chances(part, n_actions) for part in distribution.parts])
    if isinstance(distribution, Fixed):
        return (np.ravel(distribution.action)[:, None] == np.arange(n_actions)).astype(float)
    assert isinstance(distribution, Choice)
    return np.array([[*distribution.chances] + [0.0] * (n_actions - len(distribution.chances))])


def team_policies(
    environment: Environment, policy: Any, behavior: Any, deterministic: bool
) -> tuple[TeamPolicy, TeamPolicy | None]:
    """The target, and the behaviour if the data is off policy."""
    target = TeamPolicy("policy", policy, environment, deterministic)
    if behavior is not None:
        return target, TeamPolicy("behavior", behavior, environment)
    inside = environment.inside
    if (
        policy is None
        and inside
        and inside.env.behavior is not None
        and inside.view in ("agents", "team", 0)
    ):
        return target, TeamPolicy("behavior", None, environment, fixed=inside.env.behavior)
    return target, None
