"""Which version of each log-determinant an engine is using."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, override

import numpy as np

from spatial_zoo.linalg.logdet import LogDet
from spatial_zoo.linalg.matrix import Matrix
from spatial_zoo.processes import Algebra, Process


@dataclass(frozen=True)
class Determinants(Algebra):
    """Takes log|I - rho W|, or with `errors` its standard error, from a `closer` version if any."""

    closer: Mapping[Matrix, LogDet] = field(default_factory=dict)
    errors: bool = False

    @classmethod
    def for_draws(cls, processes: Mapping[str, Process], draws: Mapping[str, np.ndarray]) -> Self:
        """Return versions that are close enough for the draws of each process's parameter."""
        closer: dict[Matrix, LogDet] = {}
        for name, process in processes.items():
            if process.tabulated:
                closer[process.W] = cls(closer).version(process.W).settled(draws[name])
        return cls(closer)

    def sharpened(self, estimates: Iterable[tuple[Process, float, float]]) -> Self:
        """Return closer versions where a rho of this mean and sd needs one; else an equal."""
        closer = dict(self.closer)
        for process, mean, sd in estimates:
            current = closer.get(process.W, process.W.log_det)
            if (version := current.sharpened(mean, sd)) is not current:
                closer[process.W] = version
        return replace(self, closer=closer)

    def version(self, W: Matrix) -> LogDet:
        """Return the log-determinant in use."""
        return self.closer.get(W, W.log_det)

    @override
    def log_det(self, W: Matrix, rho: Any) -> Any:
        if self.errors:
            return self.version(W).error(rho)
        # At zero the answer needs no factorisation.
        return self.version(W)(rho) if np.any(rho) else 0.0 * rho
