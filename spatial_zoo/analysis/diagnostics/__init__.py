"""Check a fit: its residuals, what dependence they still hold, and the correlations it implies."""

from spatial_zoo.analysis.diagnostics.autocorrelation import moran
from spatial_zoo.analysis.diagnostics.conversion import mess_to_sar, sar_to_mess
from spatial_zoo.analysis.diagnostics.implied import correlations, sign_disagreement
from spatial_zoo.analysis.diagnostics.misfit import residuals

__all__ = ["correlations", "mess_to_sar", "moran", "residuals", "sar_to_mess", "sign_disagreement"]
