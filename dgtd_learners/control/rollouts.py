"""Running the actors in an env, and keeping what each saw and did."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgtd_learners.collection.acting import Acting
from dgtd_learners.collection.experience import Experience
from dgtd_learners.collection.finite import FiniteSource
from dgtd_learners.collection.parallel import ParallelStepper
from dgtd_learners.collection.single import GymStepper
from dgtd_learners.control.actor import Decisions
from dgtd_learners.environments.describe import Environment
from dgtd_learners.environments.team_policy import TeamPolicy
from dgtd_learners.features import choose
from dgtd_learners.features.discrete import Tabular
from dgtd_learners.features.fourier import RandomFourier
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import FeatureMap, Features
from dgtd_learners.policies.base import without_mask
from dgtd_learners.policies.distributions import flat_mask
from dgtd_learners.policies.linear import LinearPolicy, SoftmaxPolicy, check_action_space
from dgtd_learners.transitions import Transitions, check_finite

_PILOT_STEPS = 1024
_START_STATES = 256
_ACTOR_WAVES = 16
_MEMORIES_PER_FIT = 4  # a critic gains more from richer features than it loses to their noise
_MOST_TABULAR_OBSERVATIONS = 2048


class Rollout(NamedTuple):
    """T steps: the critics' data, and each of the N agents' decisions."""

    transitions: Transitions
    decisions: list[Decisions]
    states: NDArray[np.float64]


class _Recording(Acting):
    """Acts, and notes (step, observation code, action, mask) for each agent."""

    def __init__(self, environment: Environment, rng: np.random.Generator) -> None:
        super().__init__(TeamPolicy("policy", "random", environment).actors(), None, rng)
        self.layouts = {
            a: Layout.of(without_mask(environment.observation_space(a))) for a in environment.agents
        }
        self.notes: dict[Any, list[tuple]] = {agent: [] for agent in environment.agents}
        self.stepper: Any = None

    def choose(
        self, agent: Any, observation: Any, mask: Any, action: Any = None
    ) -> tuple[Any, float]:
        action, ratio = super().choose(agent, observation, mask)
        code = self.layouts[agent].encode(without_mask(observation))
        legal = None if mask is None else flat_mask(mask)
        self.notes[agent].append(
            (self.stepper.pending, code, np.array(action, float).ravel(), legal)
        )
        return action, ratio


class Rollouts:
    """Untrained policies for an environment, and batches of experience under them as they change.

    Args:
        environment: A ParallelEnv, or a Gymnasium env as a team of one.
        agents: The agents whose rewards this process may see.
        features: The critics' features, as in `evaluate`.
        memory: The critics' memory in steps, which limits how many default features they get.
        rng: The generator.
    """

    def __init__(
        self,
        environment: Environment,
        agents: range,
        features: Any,
        memory: int,
        rng: np.random.Generator,
    ) -> None:
        self._environment, self._done, self._first_agent = environment, 0, agents.start
        inside, layout = environment.inside, environment.layout
        for agent in environment.agents:
            check_action_space(environment.action_space(agent))
        self.compiled = bool(inside and inside.pure and inside.view == "agents")
        wanted = environment.task_features if features is None else features
        chosen = (
            choose.for_index(wanted, layout)
            if layout.is_index
            else choose.choose(wanted, layout, _MEMORIES_PER_FIT * memory)
        )
        self._source: Any
        if inside and self.compiled:
            self._source = FiniteSource(inside, agents, "shared", rng)
            maps = [choose.for_index(Tabular(), layout)] * len(environment.agents)
        else:
            self._acting = _Recording(environment, rng)
            encode = choose.encoder(chosen, layout)
            stepper = ParallelStepper if environment.kind == "parallel" else GymStepper
            rewarded = environment.agents[agents.start : agents.stop]
            self._source = self._acting.stepper = stepper(
                environment, self._acting, encode, int(rng.integers(2**30)), rewarded
            )
            states = self._draw_stepped(_PILOT_STEPS).states
            chosen = choose.fitted(chosen, layout, states)
            maps = [self._actor_features(agent) for agent in environment.agents]
        assert isinstance(chosen, FeatureMap)
        self.features = chosen
        self.policies = [
            LinearPolicy.untrained(mapping, environment.action_space(agent))
            for agent, mapping in zip(environment.agents, maps, strict=True)
        ]
        if not self.compiled:
            actors = [policy.distribution for policy in self.policies]
            self._acting.target = dict(zip(environment.agents, actors, strict=True))
        codes, chances = self._source.start_states(_START_STATES)
        chances = np.full(len(codes), 1 / len(codes)) if chances is None else chances
        self.start_features: NDArray[np.float64] = chances @ self.features.transform(codes)

    def _actor_features(self, agent: Any) -> FeatureMap:
        layout = self._acting.layouts[agent]
        if layout.obstacle is not None:
            raise ValueError(
                f"{layout.obstacle}, which a linear actor does not suit; wrap the env in "
                "dgtd_wrappers.FeatureObservation, or put your own actor on a TeamCritic"
            )
        small = layout.is_index or (layout.n_states or np.inf) <= _MOST_TABULAR_OBSERVATIONS
        kind: Features = Tabular() if small else RandomFourier(_ACTOR_WAVES)
        seen = np.reshape(
            [code for _, code, _, _ in self._acting.notes[agent]], (-1, len(layout.low))
        )
        return kind.build(layout, seen)

    def tables(self) -> NDArray[np.float64]:
        """(N, S, A) the current policies, if the env is sampled in compiled code."""
        widths = [policy.weights.shape[1] for policy in self.policies]
        tables = np.zeros((len(widths), len(self.policies[0].weights), max(widths)))
        for table, width, policy in zip(tables, widths, self.policies, strict=True):
            assert isinstance(policy, SoftmaxPolicy)
            table[:, :width] = policy.chances(policy.weights)
        return tables

    def _draw_stepped(self, steps: int) -> Experience:
        for notes in self._acting.notes.values():
            notes.clear()
        raw = self._source.draw(steps)
        origin = self._done, self._first_agent
        check_finite("the env's rewards", raw.rewards, True, origin)
        check_finite("the env's states and their features", raw.next_states, False, origin)
        return raw

    def _noted_decisions(self) -> Iterator[Decisions]:
        for policy, notes in zip(self.policies, self._acting.notes.values(), strict=True):
            steps, codes, actions, masks = zip(*notes, strict=True) if notes else [()] * 4
            seen = np.reshape(codes, (-1, len(policy.features.layout.low)))
            check_finite("the env's observations", seen, False, (self._done, 0))
            free = np.ones(policy.weights.shape[1], bool)
            masked = any(mask is not None for mask in masks)
            yield Decisions(
                np.array(steps, dtype=np.int64),
                policy.features.transform(seen),
                np.reshape(actions, (-1, int(np.prod(policy.action_space.shape)))),
                np.array([free if mask is None else mask for mask in masks]) if masked else None,
            )

    def draw(self, steps: int) -> Rollout:
        """The next steps, under the policies as they are now."""
        if self.compiled:
            self._source.follow(self.tables(), None)
            raw, actions = self._source.draw_with_actions(steps)
            seen, every = self.policies[0].features.transform(raw.states), np.arange(steps)
            decisions = [Decisions(every, seen, own[:, None], None) for own in actions.T]
        else:
            raw = self._draw_stepped(steps)
            decisions = list(self._noted_decisions())
        self._done += steps
        features, following = map(self.features.transform, (raw.states, raw.next_states))
        batch = Transitions(features, raw.rewards, following, raw.terminated, raw.truncated)
        return Rollout(batch, decisions, raw.states)


def action_features(rollout: Rollout, policies: list[LinearPolicy]) -> Any:
    """(T, m): the state's features, then each agent's own features crossed with its action."""
    state = rollout.transitions.features
    blocks = [sparse.coo_array(state)]
    for own, policy in zip(rollout.decisions, policies, strict=True):
        seen, codes = sparse.coo_array(own.features), policy.action_codes(own.actions)
        values = seen.data[:, None] * codes[seen.row]
        entry, code = values.nonzero()
        places = own.steps[seen.row[entry]], seen.col[entry] * codes.shape[1] + code
        shape = state.shape[0], seen.shape[1] * codes.shape[1]
        blocks.append(sparse.coo_array((values[entry, code], places), shape))
    joined = sparse.hstack(blocks, "csr")
    return joined.toarray() if joined.nnz > 0.15 * np.prod(joined.shape) else joined
