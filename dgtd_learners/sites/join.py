"""One site's run, from its files to the team's value."""

import hmac
import sys
import warnings
from contextlib import closing
from dataclasses import replace
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np
import zmq
from scipy import sparse

from dgtd_envs import checks
from dgtd_learners.aliases import FilePath
from dgtd_learners.errors import EvaluationWarning
from dgtd_learners.evaluation.evaluate import evaluate
from dgtd_learners.evaluation.result import Evaluation
from dgtd_learners.features.maps import FeatureMap
from dgtd_learners.logs.log import Log
from dgtd_learners.logs.read import read_log
from dgtd_learners.logs.summary import merge_summaries
from dgtd_learners.networks.delivery import Delivery, Restart
from dgtd_learners.networks.site_ranks import SiteRanks
from dgtd_learners.networks.sockets import Sockets
from dgtd_learners.networks.tree import spanning_trees
from dgtd_learners.sites import keys
from dgtd_learners.sites.align import align
from dgtd_learners.sites.team import Team, read_team
from dgtd_learners.transitions import Transitions

if TYPE_CHECKING:
    from pandas import DataFrame


def join(
    team: FilePath,
    name: str,
    *,
    key: FilePath,
    log: "FilePath | DataFrame | Log",
    timeout: float = 600.0,
    progress: bool = True,
) -> Evaluation:
    """Learn the team's value with the other sites, by masked sums, from this site's own log.

    Args:
        team: The team's TOML file, which is the same at every site.
        name: This site's name in it.
        key: This site's private key, from `keygen`.
        log: A CSV file or a DataFrame, which is read as the team's file says; or `read_log`'s
            result, with one reward column.
        timeout: The longest wait for another site, in seconds.
        progress: Say on stderr whom this site waits for.

    Returns:
        An `Evaluation` with the same weights, start value and interval at every site.

    Raises:
        ValueError: If a file is wrong, or the sites' settings or logs do not fit together.
        TimeoutError: If a site stays away. The message names it.
    """
    timeout = checks.positive_number("timeout", timeout)
    listed, secret_key = read_team(team), keys.read_key(key)
    checks.one_of("name", name, listed.names)
    rank = listed.names.index(name)
    if zmq.curve_public(secret_key).decode() != listed.sites[rank].public_key:
        raise ValueError(f"{key} does not belong to the public_key that {team} lists for {name}")
    log = log if isinstance(log, Log) else read_log(log, **listed.reading[rank])
    if len(log.agents) != 1:
        raise ValueError(f"reward must name one column at each site, got {log.agents}")

    def show(news: str) -> None:
        if progress:
            print(f"dgtd: {name}: {news}", file=sys.stderr, flush=True)

    tree, _ = spanning_trees(listed.network.graph[0])
    neighbours = tree.neighbours(rank)
    settings = {"the version of dgtd": version("dgtd"), **listed.settings}
    with closing(Sockets(listed.sites, rank, secret_key, neighbours)) as sockets:
        delivery = Delivery(sockets, listed.names, rank, neighbours, settings, timeout, show)
        ranks = SiteRanks(
            delivery,
            rank,
            tree,
            lambda i: keys.shared_secret(secret_key, listed.sites[i].public_key),
        )
        attempts = _Attempts(listed, replace(log, agents=[name]), secret_key, delivery, ranks)
        while not (result := attempts.next()):
            show("a site has started again, so the run does too")
    for message in result.warnings:
        warnings.warn(message, EvaluationWarning, stacklevel=2)
    return result


class _Attempts:
    """Tries at the run. Each has new masks, and all must be on the same data."""

    def __init__(
        self, team: Team, log: Log, secret_key: bytes, delivery: Delivery, ranks: SiteRanks
    ) -> None:
        self._team, self._log, self._secret_key = team, log, secret_key
        self._delivery, self._ranks = delivery, ranks
        self._seals: list[str] = []
        self._result: Evaluation | None = None

    def next(self) -> Evaluation | None:
        """The result, or None if a site started again on the way."""
        try:
            self._delivery.begin()
            self._result = self._evaluate()
            self._ranks.gather(None)  # no one leaves until all have the result
        except Restart:
            return None
        except TimeoutError:
            if self._result is None:
                raise
            return self._result
        except ValueError:
            self._delivery.leave()  # the others need the last messages to reach the same error
            raise
        self._delivery.leave()
        return self._result

    def _evaluate(self) -> Evaluation:
        team, ranks = self._team, self._ranks
        log, shared, notes = align(self._log, ranks, team.names)
        self._check_unchanged(log)
        summary = merge_summaries(ranks.gather(log.summary()))
        features = log.features(team.features, summary=summary)
        graph = replace(team.network, transport=ranks)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EvaluationWarning)  # the result keeps them
            if shared:
                result = evaluate(log, features=features, graph=graph, progress=False, **team.run)
            else:
                data = _own_trajectory(log, features)
                result = evaluate(data, graph=graph, progress=False, **team.run)
        return replace(result, env=log.name, agents=team.names, warnings=notes + result.warnings)

    def _check_unchanged(self, log: Log) -> None:
        """Sums over a site's old and new rewards would show the others their difference."""
        rewards = b"dgtd rewards" + log.rewards.tobytes()
        seals = self._ranks.gather(hmac.digest(self._secret_key, rewards, "sha256").hex())
        self._seals = self._seals or seals
        pairs = zip(self._team.names, self._seals, seals, strict=True)
        if changed := [name for name, before, now in pairs if before != now]:
            self._delivery.refuse(
                f"the steps in use changed at {', '.join(changed)} when a site started again with "
                "another log; start all sites again"
            )


def _own_trajectory(log: Log, features: FeatureMap) -> Transitions:
    """The log as one agent's part (T, 1, q) of per-agent trajectories."""
    checks.fits_in_memory(
        f"{len(log):,} steps with {features.n_features:,} features",
        4 * len(log) * features.n_features,
        "use fewer features or a shorter log",
    )
    steps = log.transitions(features)
    now, then, starts = (
        part.toarray() if sparse.issparse(part) else np.asarray(part)
        for part in (steps.features, steps.next_features, steps.start_features)
    )
    data = Transitions(
        now[:, None],
        steps.rewards,
        then[:, None],
        log.terminated,
        log.truncated,
        start_features=starts,
    )
    data.feature_map = features
    return data
