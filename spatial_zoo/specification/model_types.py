"""The table of models: each is a choice of lag process, error process and lagged terms."""

from dataclasses import dataclass

from spatial_zoo.processes import Exponential, Independent, Process, Simultaneous
from spatial_zoo.processes.conditional import AutocorrelationCAR, HomogeneousCAR, WeightedCAR
from spatial_zoo.processes.laplacian import BYM2, ICAR, Leroux


@dataclass(frozen=True)
class ModelType:
    """L(rho) y = Z beta + u, with L from `lag` and the precision of u from `error`."""

    name: str
    title: str
    lag: type[Process] = Independent
    error: type[Process] = Independent
    durbin: bool = False

    @property
    def equation(self) -> str:
        """The equation, as text."""
        left = f"{self.lag.written} y".lstrip()
        errors = f"u, {self.error.on_errors()}" if self.error.spatial else "e"
        if self.lag.dependent:
            errors = errors.replace("rho W", "rho_error W2")
        return f"{left} = X beta{' + W X theta' * self.durbin} + {errors}"

    @property
    def lag_parameter(self) -> str | None:
        """The name of the lag process's parameter, if it has one."""
        return "rho" if self.lag.dependent else None

    @property
    def error_parameter(self) -> str | None:
        """The name of the error process's parameter, if it has one."""
        if not self.error.dependent:
            return None
        return "rho_error" if self.lag.dependent else "rho"

    @property
    def parameters(self) -> list[str]:
        """The names of its processes' parameters."""
        return [name for name in (self.lag_parameter, self.error_parameter) if name is not None]

    @property
    def main_process(self) -> type[Process]:
        """The process that says how the weights are read."""
        return self.lag if self.lag.dependent else self.error


MODEL_TYPES = {
    row.name: row
    for row in (
        ModelType("linear", "Linear regression"),
        ModelType("slx", "Spatially lagged X model", durbin=True),
        ModelType("mess", "Matrix exponential lag model", lag=Exponential),
        ModelType("mess_durbin", "Matrix exponential Durbin model", lag=Exponential, durbin=True),
        ModelType("mess_error", "Matrix exponential error model", error=Exponential),
        ModelType("sar", "Spatial lag model", lag=Simultaneous),
        ModelType("sdm", "Spatial Durbin model", lag=Simultaneous, durbin=True),
        ModelType("sem", "Spatial error model", error=Simultaneous),
        ModelType("sdem", "Spatial Durbin error model", error=Simultaneous, durbin=True),
        ModelType("sac", "Spatial lag and error model", Simultaneous, Simultaneous),
        ModelType("gnm", "General nesting model", Simultaneous, Simultaneous, durbin=True),
        ModelType("hcar", "Homogeneous CAR model", error=HomogeneousCAR),
        ModelType("wcar", "Weighted CAR model", error=WeightedCAR),
        ModelType("acar", "Autocorrelation CAR model", error=AutocorrelationCAR),
        ModelType("icar", "Intrinsic CAR model", error=ICAR),
        ModelType("bym2", "Besag-York-Mollie model", error=BYM2),
        ModelType("leroux", "Leroux CAR model", error=Leroux),
    )
}
