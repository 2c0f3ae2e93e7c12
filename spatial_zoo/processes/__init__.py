"""Spatial processes: each a matrix M(rho) that turns a dependent field into independent noise."""

from spatial_zoo.processes.algebra import NUMERIC, Algebra
from spatial_zoo.processes.base import Independent, Process
from spatial_zoo.processes.exponential import Exponential
from spatial_zoo.processes.simultaneous import Simultaneous

__all__ = ["NUMERIC", "Algebra", "Exponential", "Independent", "Process", "Simultaneous"]
