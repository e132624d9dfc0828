"""Means over the network, for everything in a run but the learner itself."""

from dgtd_learners.aliases import Floats
from dgtd_learners.networks.channel import Channel
from dgtd_learners.networks.network import union

_LEAST_PATIENCE, _MOST_PATIENCE = 20_000, 2_000_000


class CutOffError(ConnectionError):
    """Some agent's links are down, so there is no mean."""


class Team:
    """The network as it stands at env step `step`.

    Args:
        final: Wait for links as long as at the end of a run, and not just until the next mark.
    """

    def __init__(self, channel: Channel, step: int, final: bool) -> None:
        self.channel, self.step = channel, step
        self.patience = step // 10
        if final:
            links = channel.network
            # This grows with the run, so that time stays linear in steps and in edges.
            rounds = max(_LEAST_PATIENCE, step) * len(links.graph) / (1 - links.drop)
            rounds *= max(1, union(links.graph).nnz // 2) if links.gossip else 1
            self.patience = int(min(rounds, _MOST_PATIENCE))

    def mean(self, own: Floats) -> Floats:
        """The mean over all agents of this process's rows `own` (n, ...)."""
        mean = self.channel.mean(own.reshape(len(own), -1), self.step, self.patience)
        if mean is None:
            raise CutOffError
        return mean[0].reshape(own.shape[1:])
