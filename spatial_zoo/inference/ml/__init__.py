"""Maximum likelihood for the Gaussian models, and the tests and diagnostics that rest on it."""
