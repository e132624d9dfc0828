import numpy as np

from dgtd_learners.estimators.pairing import SingleEpisodes


def five_episodes():
    singles = SingleEpisodes(n_copies=2)
    singles.add({"reward": np.array([[1.0], [2.0], [4.0]])}, np.array([0, 1, 1]))
    later = np.array([[8.0], [16.0]])
    singles.add({"reward": later, "start": -later}, np.array([1, 0]))
    return singles


def test_episodes_are_numbered_over_all_copies_or_on_each():
    assert five_episodes().numbers(by_copy=False).tolist() == [0, 1, 2, 3, 4]
    assert five_episodes().numbers(by_copy=True).tolist() == [0, 1, 3, 5, 2]


def test_the_shared_episodes_are_dealt_out_in_the_order_of_their_numbers():
    count, sums = five_episodes().dealt(np.array([3, 0, 2, 4]), by_copy=True, batches=2)
    assert count == 3
    assert sums["reward"].ravel().tolist() == [1 + 4, 16]
    assert sums["start"].ravel().tolist() == [0, -16]
