"""Names for the arrays and values that pass between the layers."""

import os
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Floats | sparse.csr_array
FilePath: TypeAlias = str | os.PathLike[str]
AgentID: TypeAlias = Hashable

# What these hold is decided by an env's spaces, at run time.
Observation: TypeAlias = Any
Action: TypeAlias = Any

# The fields of a saved object: JSON values, arrays, CSR matrices, and lists and dicts of these.
Content: TypeAlias = Mapping[str, Any]
