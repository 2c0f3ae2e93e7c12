"""The latent Gaussian core, from which every model is put together.

    L(rho) eta = Z beta + sum_k B_k a_k + u,    a_k ~ Normal(0, sigma_k^2 C_k)

eta is the response, or the latent field of a likelihood, and u holds the spatial errors.

================  ==============================================================================
`Hyperparameter`  One number on which a covariance or a likelihood depends, such as sigma_k
`GMRF`            A Gaussian Markov random field: the distribution Normal(0, C_k)
`Component`       One term B_k a_k: a name, a GMRF, and the sparse projector B_k onto the rows
`Predictor`       The sum Z beta + sum_k B_k a_k, for any draws and any rows
================  ==============================================================================

The joint Normal distribution of beta and all the components, given the hyperparameters and the
data, is the fast engine's `LatentGaussian`.
"""

from spatial_zoo.latent.component import Component
from spatial_zoo.latent.gmrf import GMRF, IID
from spatial_zoo.latent.hyperparameter import Hyperparameter
from spatial_zoo.latent.predictor import Predictor

__all__ = ["GMRF", "IID", "Component", "Hyperparameter", "Predictor"]
