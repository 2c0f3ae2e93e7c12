"""The table of models: each is a choice of lag process, error process and lagged terms."""

from dataclasses import dataclass

from spatial_zoo.processes import (
    AutocorrelationCAR,
    Exponential,
    HomogeneousCAR,
    Independent,
    Process,
    Simultaneous,
    WeightedCAR,
)


@dataclass(frozen=True)
class Family:
    """L(rho) y = Z beta + u, with L from `lag` and the precision of u from `error`."""

    name: str
    title: str
    equation: str
    lag: type[Process] = Independent
    error: type[Process] = Independent
    durbin: bool = False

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
    def main_process(self) -> type[Process]:
        """The process that says how the weights are read."""
        return self.lag if self.lag.dependent else self.error


_MEAN, _DURBIN = "X beta", "X beta + W X theta"
_SAR, _MESS, _SEM = "(I - rho W) y", "exp(rho W) y", "u, (I - rho W) u = e"
_SAC, _CAR = "u, (I - rho_error W2) u = e", "y = X beta + u, u ~ N(0, sigma^2 ({})^-1)"

FAMILIES = {
    family.name: family
    for family in (
        Family("linear", "Linear regression", f"y = {_MEAN} + e"),
        Family("slx", "Spatially lagged X model", f"y = {_DURBIN} + e", durbin=True),
        Family("mess", "Matrix exponential lag model", f"{_MESS} = {_MEAN} + e", lag=Exponential),
        Family(
            "mess_durbin",
            "Matrix exponential Durbin model",
            f"{_MESS} = {_DURBIN} + e",
            lag=Exponential,
            durbin=True,
        ),
        Family(
            "mess_error",
            "Matrix exponential error model",
            f"y = {_MEAN} + u, exp(rho W) u = e",
            error=Exponential,
        ),
        Family("sar", "Spatial lag model", f"{_SAR} = {_MEAN} + e", lag=Simultaneous),
        Family(
            "sdm", "Spatial Durbin model", f"{_SAR} = {_DURBIN} + e", lag=Simultaneous, durbin=True
        ),
        Family("sem", "Spatial error model", f"y = {_MEAN} + {_SEM}", error=Simultaneous),
        Family(
            "sdem",
            "Spatial Durbin error model",
            f"y = {_DURBIN} + {_SEM}",
            error=Simultaneous,
            durbin=True,
        ),
        Family(
            "sac",
            "Spatial lag and error model",
            f"{_SAR} = {_MEAN} + {_SAC}",
            lag=Simultaneous,
            error=Simultaneous,
        ),
        Family(
            "gnm",
            "General nesting model",
            f"{_SAR} = {_DURBIN} + {_SAC}",
            lag=Simultaneous,
            error=Simultaneous,
            durbin=True,
        ),
        Family("hcar", "Homogeneous CAR model", _CAR.format("I - rho A"), error=HomogeneousCAR),
        Family("wcar", "Weighted CAR model", _CAR.format("D - rho A"), error=WeightedCAR),
        Family(
            "acar",
            "Autocorrelation CAR model",
            _CAR.format("D - rho D^1/2 A D^1/2"),
            error=AutocorrelationCAR,
        ),
    )
}
