"""Tune and run several chains until they agree, and summarise them with Monte Carlo errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tests.sweep import chains, density

CHAINS = 4
#: The draws that a chain keeps, however long it runs, and the batches that give their errors.
KEPT, BATCHES = 2048, 16
#: The iterations of each chain between one tuning and the next.
WARM_UP = (40, 60, 120, 280)
#: The share of Hamiltonian trajectories that should be accepted.
ACCEPTANCE = 0.8
#: The run doubles until every mean has this many effective draws, at most `DOUBLINGS` times.
WANTED_DRAWS, DOUBLINGS = 1200, 2
#: A run that has not settled by then may double this many times in all.
LAST_DOUBLING = 4
#: A run has settled if every mean has this many effective draws, and no R-hat is above this.
LEAST_DRAWS, MOST_R_HAT = 400, 1.01
#: Quantiles are kept at the probabilities that have these Normal scores.
SCORES = np.linspace(-3.5, 3.5, 71)
TAILS = (0.025, 0.975)


@dataclass
class Chain:
    """`state` is w under a latent likelihood, and otherwise the field."""

    target: density.Target
    t: np.ndarray
    state: np.ndarray
    mixing: np.ndarray
    acceptance: float = ACCEPTANCE

    @classmethod
    def start(cls, target, tuning, rng):
        t = tuning.centre + rng.normal(0, 0.7, len(tuning.centre))
        mixing = np.ones(len(target.owners))
        if target.likelihood == density.DIRECT:
            margin = np.minimum(0.3, (target.high - target.low) / 2)
            return cls(target, t, np.clip(0, target.low + margin, target.high - margin), mixing)
        values = density.hyperparameters(target, t)[0]
        prior = density.loadings(target, values, mixing)
        return cls(target, t, chains.under_sites(target, tuning, values, prior)[0], mixing)

    def run(self, tuning, count, thin=1):
        target = self.target
        rows, effects = target.columns.shape
        draws = np.empty((count, 2 * len(self.t) + effects + 3 * rows))
        rest = self.t, self.state, self.mixing, draws, thin
        if target.likelihood == density.DIRECT:
            order = np.argsort(target.high - target.low, kind="stable")
            self.t, self.state = chains.direct_chain(target, tuning, order, *rest)
        else:
            self.t, self.state, self.acceptance = chains.latent_chain(target, tuning, *rest)
        return draws


def parts(target, draws):
    """Split what `chains.record` wrote along the last axis."""
    (rows, effects), free = target.columns.shape, len(target.free)
    sizes = {"t": free, "hyperparameters": free, "effects": effects}
    sizes |= {"fitted": rows, "field": rows, "slopes": rows}
    return dict(zip(sizes, np.split(draws, np.cumsum([*sizes.values()])[:-1], -1), strict=True))


def first_tuning(target):
    """Start the scales at their typical values, and the sites at each count's own estimate."""
    positive = (target.priors[:, 0] == 0) & (target.priors[:, 1] == np.inf)
    centre = np.log(np.where(positive, target.values[target.free], 1))
    root = 0.5 * np.eye(np.count_nonzero(target.free != density.NU))
    seen = np.isfinite(target.high) & (
        target.likelihood not in (density.DIRECT, density.NORMAL_ROWS)
    )
    y = np.where(seen, target.low, 0) + 0.5
    guess, precision = np.log(y), y
    if target.likelihood == density.BINOMIAL:
        share = y / (target.size + 1)
        guess, precision = special.logit(share), y * (1 - share)
    precision = precision * seen
    return chains.Tuning(centre, root, precision, precision * (guess - target.offset), 0.3)


def retuned(target, tuning, draws, acceptance):
    """Fit the proposal to the draws, and each site to the slopes of its log likelihood."""
    found = parts(target, draws.reshape(-1, draws.shape[-1]))
    centre, count = found["t"].mean(axis=0), len(tuning.root)
    gaps = (found["t"] - centre)[:, :count]
    covariance = 0.95 * gaps.T @ gaps / len(gaps) + 0.05 * tuning.root @ tuning.root.T
    tuning = tuning._replace(centre=centre, root=np.linalg.cholesky(covariance))
    if target.likelihood == density.DIRECT:
        return tuning
    field, slopes = found["field"], found["slopes"]
    # A few draws far down a flat tail would otherwise decide the regression.
    field = np.clip(field, *np.quantile(field, [0.02, 0.98], axis=0))
    level = field.mean(axis=0)
    precision = np.maximum(-((field - level) * slopes).mean(axis=0) / (field.var(axis=0) + 1e-9), 0)
    step = min(tuning.step * np.exp(2.5 * (acceptance - ACCEPTANCE)), 0.6)
    pull = slopes.mean(axis=0) + precision * level
    return tuning._replace(precision=precision, pull=pull, step=float(step))


def error_of_mean(x):
    """Return the standard error of a mean over (chain, draw), from the means of long batches."""
    batches = x.reshape(CHAINS * BATCHES, -1, x.shape[-1]).mean(axis=1)
    return batches.std(axis=0, ddof=1) / np.sqrt(len(batches))


def convergence(x):
    """Return each quantity's effective number of draws and its split R-hat."""
    halves = x.reshape(2 * CHAINS, -1, x.shape[-1])
    within, between = halves.var(axis=1).mean(axis=0), halves.mean(axis=1).var(axis=0, ddof=1)
    return (within + between) / error_of_mean(x) ** 2, np.sqrt(1 + between / within)


def summary(x, thresholds):
    """Summarise draws over (chain, draw, quantity). Each `_error` is a Monte Carlo error."""
    flat = x.reshape(-1, x.shape[-1])
    mean, sd = flat.mean(axis=0), flat.std(axis=0)
    squares = ((x - mean) / sd) ** 2
    positions = (special.ndtr(np.append(SCORES, special.ndtri(TAILS))) * len(flat)).astype(int)
    quantiles = np.sort(flat.T, axis=1).T[positions]
    above = x > thresholds
    return {
        "mean": mean,
        "mean_error": error_of_mean(x),
        "sd": sd,
        "log_sd_error": error_of_mean(squares) / 2,
        "kurtosis": (squares**2).mean(axis=(0, 1)),
        "quantiles": quantiles[: len(SCORES)],
        "tail_error": np.array([error_of_mean(x < q) for q in quantiles[len(SCORES) :]]),
        "exceedance": above.mean(axis=(0, 1)),
        "exceedance_error": error_of_mean(above),
    }


def sample(target, quantities, seed):
    """Return draws of the `quantities`, a function of the `parts`, and how well they converged."""
    rng, tuning = np.random.default_rng(seed), first_tuning(target)
    chains.seed(int(rng.integers(2**31)))
    running = [Chain.start(target, tuning, rng) for _ in range(CHAINS)]
    for count in WARM_UP:
        draws = np.array([chain.run(tuning, count)[count // 4 :] for chain in running])
        tuning = retuned(target, tuning, draws, np.mean([chain.acceptance for chain in running]))

    draws = np.array([chain.run(tuning, KEPT) for chain in running])
    for doublings in range(LAST_DOUBLING + 1):
        if doublings:
            tuning = retuned(target, tuning, draws, np.mean([c.acceptance for c in running]))
            more = np.array([chain.run(tuning, KEPT // 2, 2**doublings) for chain in running])
            draws = np.concatenate([draws[:, ::2], more], axis=1)
        x = quantities(parts(target, draws))
        effective, r_hat = convergence(x)
        settled = effective.min() >= LEAST_DRAWS and r_hat.max() <= MOST_R_HAT
        if settled and (effective.min() >= WANTED_DRAWS or doublings >= DOUBLINGS):
            break
    report = {"settled": settled, "effective": effective.min(), "r_hat": r_hat.max()}
    return x, report | {"iterations": KEPT * 2**doublings}
