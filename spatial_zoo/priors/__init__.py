"""The prior presets, and the priors that users give."""
