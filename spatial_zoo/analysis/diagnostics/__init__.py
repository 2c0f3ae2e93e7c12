"""Check a fit: its residuals, what dependence they still hold, and the correlations it implies."""
