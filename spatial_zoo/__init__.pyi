"""The public names. `__init__.py` reads this file, and loads each name on first use."""

from . import datasets, errors, ops, plots, weights
from .analysis.diagnostics.autocorrelation import moran
from .analysis.diagnostics.conversion import mess_to_sar, sar_to_mess
from .analysis.diagnostics.implied import correlations, sign_disagreement
from .analysis.diagnostics.misfit import residuals
from .analysis.diagnostics.outliers import outlier_variances
from .analysis.fitted.fixed_effects import fixed_effects
from .analysis.fitted.means import exceedance, fitted
from .analysis.impacts.effects import impacts, impacts_by_order, impacts_summary, spillover
from .analysis.impacts.stability import stability
from .analysis.prediction.predict import predict
from .analysis.prediction.simulation import simulate
from .design import Splines
from .factories import (
    acar,
    bym2,
    gnm,
    hcar,
    icar,
    leroux,
    linear,
    mess,
    mess_durbin,
    mess_error,
    sac,
    sar,
    sdem,
    sdm,
    sem,
    slx,
    wcar,
)
from .inference.fit import fit
from .inference.ml.deletion import drop_places, drop_terms
from .inference.ml.fit import fit_ml
from .inference.ml.hypotheses import hausman_test, likelihood_ratio_test
from .inference.ml.learned import profile_weights
from .io import read_data
from .selection.averaging import average
from .selection.comparison import compare
from .selection.criteria import information_criteria, loo
from .selection.evidence import marginal_likelihood
from .selection.subsets import inclusion, subsets
from .storage import load_draws, save_draws

__version__: str
__all__ = [
    "Splines",
    "acar",
    "average",
    "bym2",
    "compare",
    "correlations",
    "datasets",
    "drop_places",
    "drop_terms",
    "errors",
    "exceedance",
    "fit",
    "fit_ml",
    "fitted",
    "fixed_effects",
    "gnm",
    "hausman_test",
    "hcar",
    "icar",
    "impacts",
    "impacts_by_order",
    "impacts_summary",
    "inclusion",
    "information_criteria",
    "leroux",
    "likelihood_ratio_test",
    "linear",
    "load_draws",
    "loo",
    "marginal_likelihood",
    "mess",
    "mess_durbin",
    "mess_error",
    "mess_to_sar",
    "moran",
    "ops",
    "outlier_variances",
    "plots",
    "predict",
    "profile_weights",
    "read_data",
    "residuals",
    "sac",
    "sar",
    "sar_to_mess",
    "save_draws",
    "sdem",
    "sdm",
    "sem",
    "sign_disagreement",
    "simulate",
    "slx",
    "spillover",
    "stability",
    "subsets",
    "wcar",
    "weights",
]
