"""Names for the types that many signatures share. They are lazy, and import no library."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    import libpysal
    import pandas as pd
    from pytensor.tensor import TensorVariable
    from scipy import sparse

type Tensor = TensorVariable
#: An array or a tensor. A function of one returns the same kind.
Operand = TypeVar("Operand", np.ndarray, "TensorVariable")
#: A parameter such as rho: one number, an array of its draws, or a tensor.
type Scalar = float | np.ndarray | Tensor
#: Parameters by name: as tensors, and as arrays with the draws along the first axis.
type Parameters = Mapping[str, Tensor]
type Values = Mapping[str, np.ndarray]
#: A fixed graph, as users give it.
type Weights = libpysal.graph.Graph | libpysal.weights.W | sparse.sparray | np.ndarray
#: The name of a column of the data, or its values.
type Column = str | Sequence[float] | np.ndarray | pd.Series
type Seed = int | np.random.Generator | None
