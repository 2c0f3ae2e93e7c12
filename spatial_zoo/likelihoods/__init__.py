"""The table of likelihoods. Other code asks a `Likelihood`, and never tests its name."""

from collections.abc import Callable, Mapping

from spatial_zoo.errors import ModelError, listing, suggestion
from spatial_zoo.likelihoods.base import Latent, Likelihood, ScaleMixture
from spatial_zoo.likelihoods.bernoulli import Bernoulli
from spatial_zoo.likelihoods.binomial import Binomial
from spatial_zoo.likelihoods.custom import Custom
from spatial_zoo.likelihoods.negative_binomial import NegativeBinomial
from spatial_zoo.likelihoods.normal import Normal
from spatial_zoo.likelihoods.poisson import Poisson
from spatial_zoo.likelihoods.probit import Probit
from spatial_zoo.likelihoods.student_t import StudentT
from spatial_zoo.likelihoods.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

__all__ = ["LIKELIHOODS", "Latent", "Likelihood", "ScaleMixture", "choose_likelihood"]

LIKELIHOODS: dict[str, type[Likelihood]] = {
    row.name: row
    for row in (
        *(Normal, StudentT, Poisson, NegativeBinomial, Binomial, Bernoulli),
        *(Probit, ZeroInflatedPoisson, ZeroInflatedNegativeBinomial),
    )
}


def choose_likelihood(given: str | Callable, options: Mapping[str, object]) -> Likelihood:
    """Return the likelihood with its own one of a factory's `options`, and refuse the others'."""
    if not callable(given) and given not in list(LIKELIHOODS):
        raise ModelError(
            f"There is no likelihood {given!r}. {suggestion(given, LIKELIHOODS)} A function "
            "(field, data) -> distribution also works."
        )
    chosen = Custom if callable(given) else LIKELIHOODS[given]
    for option, value in options.items():
        takers = [name for name, row in LIKELIHOODS.items() if row.option == option]
        if takers and value is not None and option != chosen.option:
            raise ModelError(
                f"{option} belongs to likelihood={listing(takers)}. Set that, or leave {option} "
                "out; a likelihood function reads such columns from its data."
            )
    return chosen(options.get(chosen.option))
