"""Reading a fit: impacts, prediction and diagnostics."""
