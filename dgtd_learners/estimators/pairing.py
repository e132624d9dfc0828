"""Single episodes, so that two runs on common random numbers can count just those they share."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dgtd_learners.aliases import Floats, Integers
from dgtd_learners.storage import Checkpointable, declare


class SingleEpisodes(Checkpointable):
    """The sums of a run's first episodes, in the order in which they began on `n_copies` envs.

    What two runs share are thus their first episodes to begin, so short ones are not favoured.
    """

    saved = declare("_sums", "_copies")

    def __init__(self, n_copies: int) -> None:
        self._n_copies = n_copies
        self._sums: dict[str, sparse.csr_array] = {}  # a row for each episode, by term
        self._copies = np.zeros(0, dtype=np.int64)

    def __len__(self) -> int:
        return len(self._copies)

    def add(self, terms: Mapping[str, Floats], copies: Integers) -> None:
        """Keep the (episodes, ...) sums of the next episodes, which ran on these `copies`."""
        for name, term in terms.items():
            rows = sparse.csr_array(term.reshape(len(term), -1))
            earlier = self._sums.get(name, sparse.csr_array((len(self), rows.shape[1])))
            self._sums[name] = sparse.vstack([earlier, rows], "csr")
        self._copies = np.r_[self._copies, copies]

    def numbers(self, by_copy: bool) -> Integers:
        """Each episode's number, counted over all copies or `by_copy`."""
        if not by_copy:
            return np.arange(len(self))
        order = np.argsort(self._copies, kind="stable")
        copies = self._copies[order]
        places = np.arange(len(self)) - np.searchsorted(copies, copies)
        return (places * self._n_copies + copies)[np.argsort(order)]

    def dealt(self, numbers: Integers, by_copy: bool, batches: int) -> tuple[int, dict]:
        """How many episodes have these `numbers`, and their sums, dealt in turn into `batches`."""
        rows = np.intersect1d(self.numbers(by_copy), numbers, return_indices=True)[1]
        turns = np.arange(len(rows)) % batches
        deal = sparse.csr_array((np.ones(len(rows)), (turns, rows)), (batches, len(self)))
        return len(rows), {name: (deal @ term).toarray() for name, term in self._sums.items()}
