"""The exact engine: beta in closed form, and a grid over the few parameters that remain."""
