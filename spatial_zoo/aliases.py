"""Names for the types that many signatures share. They are lazy, and import no library."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

if TYPE_CHECKING:
    import libpysal
    import pandas as pd
    from pytensor.tensor import TensorVariable
    from scipy import sparse, stats


class VariableFactory(Protocol):
    """A prior such as those of pymc-extras."""

    def create_variable(self, name: str) -> "Tensor":
        """Add the variable to the model in context."""


type Tensor = TensorVariable
#: An array or a tensor. A function of one returns the same kind.
Operand = TypeVar("Operand", np.ndarray, "TensorVariable")
#: A parameter such as rho: one number, an array of its draws, or a tensor.
type Scalar = Numbers | Tensor
type Numbers = float | np.ndarray
#: Parameters by name: as tensors, and as arrays with the draws along the first axis.
type Parameters = Mapping[str, Tensor]
type Values = Mapping[str, np.ndarray]
#: A fixed graph, as users give it.
type Weights = (
    libpysal.graph.Graph | libpysal.weights.W | pd.DataFrame | Mapping | sparse.sparray | np.ndarray
)
#: The name of a column of the data, or its values.
type Column = str | Sequence[float] | np.ndarray | pd.Series
type Prior = Tensor | Callable | VariableFactory | str | float
type Function = Callable[[np.ndarray], np.ndarray]
#: From a latent field, draws by places, and the other parameters to each log density.
type Density = Callable[[np.ndarray, Values], np.ndarray]
#: A SciPy distribution with its parameters set.
type Frozen = stats.distributions.rv_frozen
#: The lower and the upper bound of each missing response.
type Bounds = tuple[np.ndarray, np.ndarray]
type Seed = int | np.random.Generator | None
