"""Differentiable PyTensor operations on a sparse weights matrix, for models of your own."""

from spatial_zoo.ops.functions import expm_multiply, log_det, solve

__all__ = ["expm_multiply", "log_det", "solve"]
