"""Maximum likelihood for the Gaussian models, and the tests and diagnostics that rest on it."""

from spatial_zoo.inference.ml.deletion import drop_places, drop_terms
from spatial_zoo.inference.ml.fit import fit_ml
from spatial_zoo.inference.ml.hypotheses import hausman_test, likelihood_ratio_test
from spatial_zoo.inference.ml.learned import profile_weights

__all__ = [
    "drop_places",
    "drop_terms",
    "fit_ml",
    "hausman_test",
    "likelihood_ratio_test",
    "profile_weights",
]
