"""Move a draw from its node to the means and standard deviations at its own hyperparameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Values
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian
from spatial_zoo.inference.fast.nodes import Moments, Nodes

# Interpolation may stretch or shrink a node's standard deviation by exp of this, and no more.
_MOST_LOG_STRETCH = 1.0
# The balance of a sum is checked in this many rows, with this many draws from the node.
_CHECKED_ROWS, _PROBES = 24, 6
# A stretch may add this share to the variance of the predictor, by unbalancing its terms.
_MOST_IMBALANCE = 0.1


class _Shrinking(NamedTuple):
    """A component whose `columns` of the variables vanish with the hyperparameter `scale`.

    As that sigma falls below the `noise` in the component's values, their means fall as sigma^2 and
    their sds as sigma. The factor sigma^2 / (sigma^2 + noise^2) is taken out before interpolating,
    since an error that is small beside the noise could be vast beside sigma.
    """

    columns: slice
    scale: str
    noise: float

    def factor(self, values: Values) -> np.ndarray:
        """Return the factor as a column, with a row for each draw."""
        return 1 / (1 + (self.noise / values[self.scale][:, None]) ** 2)


class Shift:
    """Interpolates one vector's moments, from a row of `Moments` for each node."""

    def __init__(
        self, every: Sequence[Moments], values: Values, shrinking: Sequence[_Shrinking] = ()
    ) -> None:
        self._shrinking = shrinking
        self._means = np.array([moments.mean for moments in every])
        # A stretch needs few digits, and its exponential is several times quicker with those.
        self._log_sds = np.array([moments.log_sd for moments in every], dtype=np.float32)
        for part in shrinking:
            self._means[:, part.columns] /= part.factor(values)
            self._log_sds[:, part.columns] -= np.log(part.factor(values)) / 2

    @classmethod
    def of_gamma(cls, nodes: Nodes) -> "Shift":
        """Return the shift of the coefficients."""
        return cls([node.of_gamma for node in nodes], {})

    @classmethod
    def of_variables(cls, nodes: Nodes) -> "Shift":
        """Return the shift of the field and the components."""
        values = {name: np.concatenate([n.values[name] for n in nodes]) for name in nodes[0].values}
        shrinking, start = [], len(nodes.algebra.stored_rows)
        for component in nodes.spec.components:
            columns = slice(start, start := start + component.gmrf.size)
            # The posterior sd is nearest to the noise where the prior is widest. Any number of
            # about that size will do, and half of it leaves large components all but untouched.
            widest = nodes[int(values[component.scale].argmax())]
            noise = np.exp(widest.of_variables.log_sd[columns].mean()) / 2
            shrinking.append(_Shrinking(columns, component.scale, noise))
        return cls([node.of_variables for node in nodes], values, shrinking)

    def stretch(
        self, own: Moments, at_node: Values, weights: np.ndarray, values: Values
    ) -> np.ndarray:
        """Return the sds at draws' `values` and interpolation `weights`, over a node's `own`."""
        # The arrays are large, so the steps work in place.
        result = weights.astype(np.float32) @ self._log_sds
        result -= own.log_sd.astype(np.float32)
        for part in self._shrinking:
            result[:, part.columns] += np.log(part.factor(at_node)) / 2
        np.exp(result.clip(-_MOST_LOG_STRETCH, _MOST_LOG_STRETCH, out=result), out=result)
        for part in self._shrinking:
            result[:, part.columns] *= np.sqrt(part.factor(values) / part.factor(at_node))
        return result

    def means(self, weights: np.ndarray, values: Values) -> np.ndarray:
        """Return each draw's means."""
        result = weights @ self._means
        for part in self._shrinking:
            result[:, part.columns] *= part.factor(values)
        return result


class Balance:
    """Notices a stretch that spoils the sum of the predictor's terms.

    With many rows in each of a few groups, the data fix the sum of the intercept and the groups'
    effects far more closely than any one of them. Stretching each by its own factor leaves every
    marginal right, but their errors no longer cancel, and fitted values spread too widely.
    """

    def __init__(self, nodes: Nodes) -> None:
        spec = nodes.spec
        rows = np.random.default_rng(0).permutation(len(spec.y))[:_CHECKED_ROWS]
        of_field = sparse.csr_array((len(rows), len(nodes.algebra.stored_rows)))
        terms = sparse.hstack([of_field, *(c.projector[rows] for c in spec.components)], "csc")
        self._columns = np.flatnonzero(np.diff(terms.indptr))
        #: The predictor in the checked rows is this times gamma and those columns of the variables.
        self._terms = np.hstack(
            [spec.equation.orthogonal[0][rows], terms[:, self._columns].toarray()]
        )

    def probes(self, gaussian: LatentGaussian, rng: np.random.Generator) -> np.ndarray:
        """Return each term's part of the predictor: terms, by rows, by draws from a node.

        The draws are used for nothing else, so that the check favours no value of a real draw.
        """
        coefficients = gaussian.coefficients
        gamma = rng.standard_normal((_PROBES, len(coefficients.mean))) @ coefficients.root.T
        x = gaussian.variables.deviations(coefficients.mean + gamma, rng)[:, self._columns]
        return self._terms.T[:, :, None] * np.hstack([gamma, x]).T[:, None, :]

    def is_lost(self, probes: np.ndarray, of_gamma: np.ndarray, of_x: np.ndarray) -> np.ndarray:
        """Say which rows of the stretches, `of_gamma` and `of_x`, unbalance the predictor."""
        before = probes.sum(axis=0)
        after = np.tensordot(np.hstack([of_gamma, of_x[:, self._columns]]), probes, 1)
        # A row's predictor may rightly be stretched as a whole. What that does not explain is error.
        squares = np.vecdot(before, before) + np.finfo(float).tiny
        unexplained = np.vecdot(after, after) - np.vecdot(after, before) ** 2 / squares
        return unexplained.sum(axis=1) > _MOST_IMBALANCE * squares.sum()
