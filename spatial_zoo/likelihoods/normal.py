"""Normal innovations."""

from spatial_zoo.likelihoods.base import Likelihood


class Normal(Likelihood):
    """e ~ Normal(0, 1)."""

    name = "normal"
    gaussian = conjugate = True
