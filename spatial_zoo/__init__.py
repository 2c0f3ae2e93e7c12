"""Bayesian spatial regression models on PyMC.

Names load on first use, so that importing the package does not wait for PyMC.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = ("datasets", "errors", "ops", "plots", "weights")
_SOURCES = {
    "models.factories": (
        *("linear", "slx", "mess", "mess_durbin", "mess_error", "sar", "sdm", "sem", "sdem"),
        *("sac", "gnm", "hcar", "wcar", "acar"),
    ),
    "models.simulation": ("simulate",),
    "design": ("Splines",),
    "io": ("read_data",),
    "inference.fit": ("fit",),
    "selection.evidence": ("marginal_likelihood",),
    "selection.comparison": ("compare",),
    "selection.criteria": ("loo", "information_criteria"),
    "selection.averaging": ("average",),
    "analysis.effects": ("impacts", "impacts_by_order", "impacts_summary", "spillover"),
    "analysis.outliers": ("outlier_variances",),
    "analysis.prediction": ("predict",),
    "analysis.diagnostics": (
        *("residuals", "moran", "correlations", "sign_disagreement", "mess_to_sar", "sar_to_mess"),
    ),
    "inference.ml": (
        *("fit_ml", "likelihood_ratio_test", "hausman_test"),
        *("drop_terms", "drop_places", "profile_weights"),
    ),
    "storage": ("save_draws", "load_draws"),
}
_HOMES = {name: module for module, names in _SOURCES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        from spatial_zoo.errors import suggestion

        raise AttributeError(f"spatial_zoo has no {name!r}. {suggestion(name, __all__)}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
