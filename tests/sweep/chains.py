"""Markov chains for a `Target`. Every move is exact; the tuning affects only how well they mix.

A latent field has Normal stand-ins for its likelihood, called sites, under which w would be
`centre + R'^-1 z` for standard Normal z. The hyperparameters move with z held, which is the
centred update where the data are strong, and then with w held, which is the non-centred one. The
field moves by Hamiltonian dynamics in z and by an elliptical slice in w.

A response that is the field itself, or bounds it, has w integrated out. Each unknown value is then
written as a quantile of its distribution given the rows before it, and the hyperparameters move
with those quantiles held.
"""

import math
from typing import NamedTuple

import numpy as np

from tests.sweep import density
from tests.sweep.density import compiled, hyperparameters, loadings, log_likelihood

#: The degrees of freedom of the independent proposal for the hyperparameters.
PROPOSAL_DEGREES = 5.0
LEAPFROG_STEPS = 5
#: An elliptical slice stays where it is after this many narrowings.
SLICE_BUDGET = 30


class Tuning(NamedTuple):
    """A rough posterior of the hyperparameters' coordinates, the sites, and a leapfrog step."""

    centre: np.ndarray
    root: np.ndarray
    #: A site is exp(pull x - precision x^2 / 2).
    precision: np.ndarray
    pull: np.ndarray
    step: float


@compiled
def seed(number):
    np.random.seed(number)  # noqa: NPY002 (numba's own generator)


@compiled
def uniform():
    return np.random.random()  # noqa: NPY002


@compiled
def normals(count):
    return np.random.standard_normal(count)  # noqa: NPY002


@compiled
def chi_square(degrees):
    return np.random.chisquare(degrees)  # noqa: NPY002


@compiled
def accepts(log_ratio):
    return math.log(uniform()) < log_ratio


@compiled
def cholesky(S):
    """Overwrite the lower triangle with its factor, which has NaNs if there is none."""
    for i in range(len(S)):
        for j in range(i + 1):
            total = S[i, j]
            for k in range(j):
                total -= S[i, k] * S[j, k]
            S[i, j] = total / S[j, j] if j < i else math.sqrt(total)
    return S


@compiled
def solve(R, b):
    x = b.copy()
    for i in range(len(R)):
        total = x[i]
        for k in range(i):
            total -= R[i, k] * x[k]
        x[i] = total / R[i, i]
    return x


@compiled
def solve_transposed(R, b):
    x = b.copy()
    for i in range(len(R) - 1, -1, -1):
        value = x[i] / R[i, i]
        x[i] = value
        for k in range(i):
            x[k] -= R[i, k] * value
    return x


@compiled
def plus(x, factor, y):
    found = np.empty(len(x))
    for i in range(len(x)):
        found[i] = x[i] + factor * y[i]
    return found


@compiled
def proposal_density(tuning, t):
    z = solve(tuning.root, plus(tuning.centre, -1.0, t))[: len(tuning.root)]
    return -(PROPOSAL_DEGREES + len(z)) / 2 * math.log1p(z @ z / PROPOSAL_DEGREES)


@compiled
def proposed(tuning, t, independent):
    """Propose all the hyperparameters but nu, and return them with the log Hastings ratio."""
    count, new = len(tuning.root), t.copy()
    if count == 0:
        return new, 0.0
    jump = tuning.root @ normals(count)
    if independent:
        scale = math.sqrt(PROPOSAL_DEGREES / chi_square(PROPOSAL_DEGREES))
    else:
        scale = 3 / math.sqrt(count) * 0.15 ** uniform()
    for j in range(count):
        new[j] = (tuning.centre[j] if independent else t[j]) + scale * jump[j]
    if independent:
        return new, proposal_density(tuning, t) - proposal_density(tuning, new)
    return new, 0.0


@compiled
def update_mixing(target, t, values, w, mixing):
    """Move nu with the mixing scales integrated out, and then draw these. Their product stays."""
    if len(t) and target.free[-1] == density.NU:
        current, last = -np.inf, len(t) - 1
        for attempt in range(4):
            at = t[last] + (attempt > 0) * 1.5 * normals(1)[0]
            nu, total = density.log_prior(target.priors[last], at)
            constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu) / 2
            for j in range(len(w)):
                if target.tails[j] == density.STUDENT_ERROR:
                    total += constant - (nu + 1) / 2 * math.log1p((w[j] * mixing[j]) ** 2 / nu)
            if accepts(total - current):
                t[last], values[density.NU], current = at, nu, total
    for j in range(len(w)):
        tail, value = target.tails[j], w[j] * mixing[j]
        if tail == density.NORMAL:
            continue
        if tail == density.LAPLACE_PRIOR:
            mixing[j] = np.random.wald(1 / max(abs(value), 1e-6), 1.0) ** -0.5  # noqa: NPY002
        else:
            nu = values[density.NU] if tail == density.STUDENT_ERROR else density.PRIOR_DEGREES
            mixing[j] = math.sqrt((nu + value**2) / chi_square(nu + 1))
        w[j] = value / mixing[j]


@compiled
def record(row, target, t, values, mixing, prior, w, field, slopes):
    """Write t, the free hyperparameters, beta, the groups, the fitted means, field and slopes."""
    mean, B, intercept = prior
    k, p = len(target.beta_root), target.columns.shape[1]
    effects, free = np.empty(p), np.empty(len(t))
    for j in range(p):
        effects[j] = w[j] * mixing[j] * values[target.owners[j]]
    for j in range(len(t)):
        free[j] = values[target.free[j]]
    beta = target.beta_root @ effects[:k]
    beta[0] += intercept
    fitted, at = density.fitted_means(target, values, mean, B, w), 0
    for part in (t, free, beta, effects[k:], fitted, field, slopes):
        for value in part:
            row[at] = value
            at += 1


@compiled
def under_sites(target, tuning, values, prior):
    """Return the mean of w under the sites, the factor R of its precision, and log|R|."""
    mean, B, _ = prior
    weighted, pulls = np.empty(B.shape), np.empty(len(B))
    for i in range(len(B)):
        precision, pull = tuning.precision[i], tuning.pull[i]
        if target.likelihood == density.NORMAL_ROWS and target.high[i] < np.inf:
            precision = target.size[i] / values[density.SIGMA_ROW] ** 2
            pull = precision * (target.low[i] - target.offset[i])
        pulls[i] = pull - precision * mean[i]
        for j in range(B.shape[1]):
            weighted[i, j] = precision * B[i, j]
    R, log_det = B.T @ weighted, 0.0
    for j in range(len(R)):
        R[j, j] += 1
    cholesky(R)
    for j in range(len(R)):
        log_det += math.log(R[j, j])
    return solve_transposed(R, solve(R, pulls @ B)), R, log_det


@compiled
def likelihood_at(target, values, prior, w, slopes, whole):
    return log_likelihood(target, values, plus(prior[0], 1.0, prior[1] @ w), slopes, whole)


@compiled
def hamiltonian_move(target, values, prior, R, w, step, slopes):
    """Return w after a leapfrog trajectory with the mass matrix R R', and whether it moved."""
    momentum, new = normals(len(w)), w
    change = (momentum @ momentum + w @ w) / 2
    for i in range(LEAPFROG_STEPS + 1):
        value = likelihood_at(target, values, prior, new, slopes, False)
        force = solve(R, plus(slopes @ prior[1], -1.0, new))
        momentum = plus(momentum, step if 0 < i < LEAPFROG_STEPS else step / 2, force)
        if i == 0:
            change -= value
        if i < LEAPFROG_STEPS:
            new = plus(new, step, solve_transposed(R, momentum))
    if accepts(change + value - (momentum @ momentum + new @ new) / 2):
        return new, True
    return w, False


@compiled
def elliptical_move(target, values, prior, w, slopes):
    """Return w after an elliptical slice, under its prior, of a few entries or of many."""
    share, other, new = 0.03 ** uniform(), normals(len(w)), w.copy()
    chosen = np.empty(len(w))
    for j in range(len(w)):
        chosen[j] = uniform()
    level = likelihood_at(target, values, prior, w, slopes, False) + math.log(uniform())
    angle = 2 * math.pi * uniform()
    low, high = angle - 2 * math.pi, angle
    for _ in range(SLICE_BUDGET):
        cosine, sine = math.cos(angle), math.sin(angle)
        for j in range(len(w)):
            if chosen[j] < share:
                new[j] = cosine * w[j] + sine * other[j]
        if likelihood_at(target, values, prior, new, slopes, False) > level:
            return new
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * uniform()
    return w


@compiled
def latent_chain(target, tuning, t, w, mixing, draws, thin):
    """Fill `draws`; return the last t and w, and the share of trajectories that were accepted."""
    values, log_prior = hyperparameters(target, t)
    prior = loadings(target, values, mixing)
    centre, R, log_det = under_sites(target, tuning, values, prior)
    slopes, moves = np.zeros(len(target.low)), 0
    for iteration in range(len(draws) * thin):
        step = tuning.step * 1.5 * 0.2 ** uniform()
        w, moved = hamiltonian_move(target, values, prior, R, w, step, slopes)
        moves += moved
        if iteration % 2:
            w = elliptical_move(target, values, prior, w, slopes)
        current = likelihood_at(target, values, prior, w, slopes, True)

        for move in range(2 + iteration % 2):
            holds_z = move < 2
            new_t, ratio = proposed(tuning, t, move == 0)
            new_values, new_log_prior = hyperparameters(target, new_t)
            if new_log_prior == -np.inf:
                continue
            new_prior, new_w = loadings(target, new_values, mixing), w
            sites = centre, R, log_det
            if holds_z:
                sites = under_sites(target, tuning, new_values, new_prior)
                z = np.zeros(len(w))
                for i in range(len(w)):
                    for j in range(i + 1):
                        z[j] += R[i, j] * (w[i] - centre[i])
                new_w = plus(sites[0], 1.0, solve_transposed(sites[1], z))
                ratio += log_det - sites[2] + (w @ w - new_w @ new_w) / 2
            value = likelihood_at(target, new_values, new_prior, new_w, slopes, True)
            if accepts(ratio + value + new_log_prior - current - log_prior):
                if not holds_z:
                    sites = under_sites(target, tuning, new_values, new_prior)
                t, values, log_prior, prior, w = new_t, new_values, new_log_prior, new_prior, new_w
                current, (centre, R, log_det) = value, sites

        if target.tails[0] != density.NORMAL:
            update_mixing(target, t, values, w, mixing)
            prior = loadings(target, values, mixing)
            centre, R, log_det = under_sites(target, tuning, values, prior)
        if iteration % thin == 0:
            field = plus(prior[0], 1.0, prior[1] @ w)
            log_likelihood(target, values, field, slopes, False)
            record(draws[iteration // thin], target, t, values, mixing, prior, w, field, slopes)
    return t, w, moves / (len(draws) * thin)


@compiled
def normal_cdf(x):
    return math.erfc(-x / math.sqrt(2)) / 2


@compiled
def normal_quantile(p):
    """Refine Hastings's rational approximation by two of Halley's steps."""
    tail = max(min(p, 1 - p), 1e-300)
    r = math.sqrt(-2 * math.log(tail))
    x = (2.30753 + 0.27061 * r) / (1 + 0.99229 * r + 0.04481 * r * r) - r
    for _ in range(2):
        step = (normal_cdf(x) - tail) * math.sqrt(2 * math.pi) * math.exp(x * x / 2)
        x -= step / (1 + x * step / 2)
    return x if p < 0.5 else -x


@compiled
def truncated(low, high, given, inverse):
    """Return the mass of a standard Normal between two bounds, and its quantile at `given`.

    If `inverse`, return the share of that mass below `given` in place of the quantile.
    """
    # Mirroring keeps the digits in the upper tail.
    sign = -1.0 if low > 0 else 1.0
    start, end = normal_cdf(sign * low), normal_cdf(sign * high)
    if inverse:
        return abs(end - start), (normal_cdf(sign * given) - start) / (end - start)
    return abs(end - start), sign * normal_quantile(start + given * (end - start))


@compiled
def marginal_root(prior, order):
    """Return the Cholesky factor of the field's covariance, with the rows in this order."""
    B = prior[1]
    rows = np.empty(B.shape)
    for i in range(len(B)):
        for j in range(B.shape[1]):
            rows[i, j] = B[order[i], j]
    return cholesky(rows @ rows.T)


@compiled
def row_by_row(target, order, mean, C, shares, z, inverse):
    """Fill in z, with the field `mean + C z`, from the quantiles `shares`; or these from z.

    Return the log probability of the data, which is the density of the shares.
    """
    total = 0.0
    for i, row in enumerate(order):
        expected = mean[row] + target.offset[row]
        for k in range(i):
            expected += C[i, k] * z[k]
        low = (target.low[row] - expected) / C[i, i]
        high = (target.high[row] - expected) / C[i, i]
        if target.low[row] == target.high[row]:
            z[i] = low
            total -= low * low / 2 + math.log(C[i, i])
            continue
        if inverse:
            mass, shares[i] = truncated(low, high, z[i], inverse)
        else:
            mass, z[i] = truncated(low, high, shares[i], inverse)
        total += math.log(mass)
    return total


@compiled
def gibbs_sweep(target, order, mean, C, z):
    """Draw each unknown entry of z given the others, and return the field in that order."""
    field = np.empty(len(z))
    for i, row in enumerate(order):
        field[i] = mean[row] + target.offset[row]
        for k in range(i + 1):
            field[i] += C[i, k] * z[k]
    for j in range(len(z)):
        if target.low[order[j]] == target.high[order[j]]:
            continue
        low, high = -np.inf, np.inf
        for i in range(j, len(z)):
            if C[i, j] != 0:
                one = (target.low[order[i]] - field[i]) / C[i, j]
                other = (target.high[order[i]] - field[i]) / C[i, j]
                low, high = max(low, min(one, other)), min(high, max(one, other))
        change = truncated(z[j] + low, z[j] + high, uniform(), False)[1] - z[j]
        if low < change < high:
            z[j] += change
            for i in range(j, len(z)):
                field[i] += C[i, j] * change
    return field


@compiled
def direct_chain(target, tuning, order, t, field, mixing, draws, thin):
    """Fill `draws`, and return the last t and field. The observed rows come first in `order`."""
    n = len(order)
    values, log_prior = hyperparameters(target, t)
    prior = loadings(target, values, mixing)
    C, shares, gaps = marginal_root(prior, order), np.zeros(n), np.empty(n)
    mixed = target.tails[0] != density.NORMAL or target.tails[-1] != density.NORMAL
    refreshes = 3 if target.low[order[-1]] < target.high[order[-1]] else 0
    for iteration in range(len(draws) * thin):
        for i, row in enumerate(order):
            gaps[i] = field[row] - target.offset[row] - prior[0][row]
        z = solve(C, gaps)
        current = row_by_row(target, order, prior[0], C, shares, z, True)

        for move in range(2):
            new_t, ratio = proposed(tuning, t, move == 0)
            new_values, new_log_prior = hyperparameters(target, new_t)
            if new_log_prior == -np.inf:
                continue
            new_prior, new_z = loadings(target, new_values, mixing), np.empty(n)
            new_C = marginal_root(new_prior, order)
            value = row_by_row(target, order, new_prior[0], new_C, shares, new_z, False)
            if accepts(ratio + value + new_log_prior - current - log_prior):
                t, values, log_prior, prior = new_t, new_values, new_log_prior, new_prior
                C, z, current = new_C, new_z, value

        for move in range(refreshes):
            new_shares, new_z = shares.copy(), np.empty(n)
            for i in range(n):
                if uniform() < 0.4**move:
                    new_shares[i] = uniform()
            value = row_by_row(target, order, prior[0], C, new_shares, new_z, False)
            if accepts(value - current):
                shares, z, current = new_shares, new_z, value
        ordered = gibbs_sweep(target, order, prior[0], C, z)

        # A draw of w from its prior becomes one given the field by kriging what it misses.
        w = normals(len(mixing))
        drawn = prior[1] @ w
        for i, row in enumerate(order):
            field[row] = ordered[i]
            gaps[i] = ordered[i] - target.offset[row] - prior[0][row] - drawn[row]
        solved = solve_transposed(C, solve(C, gaps))
        for i, row in enumerate(order):
            drawn[row] = solved[i]
        w = plus(w, 1.0, drawn @ prior[1])
        if iteration % thin == 0:
            record(draws[iteration // thin], target, t, values, mixing, prior, w, field, gaps)
        if mixed:
            update_mixing(target, t, values, w, mixing)
            values, log_prior = hyperparameters(target, t)
            prior = loadings(target, values, mixing)
            C = marginal_root(prior, order)
    return t, field
