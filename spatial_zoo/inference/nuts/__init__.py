"""The general engine: PyMC's NUTS, with defaults and checks that suit these models."""

from spatial_zoo.inference.nuts.engine import flattened, impute, sample

__all__ = ["flattened", "impute", "sample"]
