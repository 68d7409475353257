"""Type aliases."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Anything that holds a table: a list, an array, a sparse matrix or a data frame.
Table: TypeAlias = Any
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
# One random generator for each data set of a stack.
Streams: TypeAlias = Sequence[np.random.Generator]
