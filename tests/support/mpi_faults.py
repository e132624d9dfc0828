"""A job of two ranks in which the second goes wrong. It imports little, to start quickly."""

import sys

import numpy as np
from mpi4py import MPI

from dgtd_learners import AutoDGTD, Network, Transitions

fault = sys.argv[1] if MPI.COMM_WORLD.rank else None
learner = AutoDGTD(Network("path", 2, mpi=True), 2, 0.8 if fault == "gamma" else 0.9)
X, X2 = np.random.default_rng(0).normal(size=(2, 100, 2))
batch = Transitions(X, np.ones((100, 1)), X2)
learner.update(batch)
if fault == "exit":
    sys.exit(0)
if fault == "nan":
    batch.rewards[5] = np.nan
learner.update(batch[:50] if fault == "shorter" else batch)
learner.settle()
