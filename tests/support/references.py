"""Independent answers in NumPy, with plain inverses and no care for speed."""

import numpy as np
from numpy.linalg import inv, slogdet
from scipy import optimize, special, stats
from scipy.special import expit


def poisson_by_the_note(y, c, T, Q, Z, d, x, P):
    """Lange's prediction, update, likelihood and smoother, term by term."""
    rows, log_likelihood = [], []
    for y_t in y:
        a, P_pred = c + T @ x, T @ P @ T.T + Q
        seen = ~np.isnan(y_t)
        y_s, Z_s, d_s, precision = y_t[seen], Z[seen], d[seen], inv(P_pred)

        def gradient(x, y=y_s, Z=Z_s, d=d_s, a=a, precision=precision):
            return Z.T @ (y - np.exp(d + Z @ x)) - precision @ (x - a)

        x = optimize.root(gradient, a, tol=1e-13).x
        rate = np.exp(d_s + Z_s @ x)
        P = inv(precision + Z_s.T @ np.diag(rate) @ Z_s)
        penalty = slogdet(P_pred)[1] - slogdet(P)[1] + (x - a) @ precision @ (x - a)
        log_likelihood.append(stats.poisson.logpmf(y_s, rate).sum() - penalty / 2)
        rows.append((x, P, a, P_pred))
    x, P, a, P_pred = map(np.array, zip(*rows, strict=True))
    x_n, P_n = x.copy(), P.copy()
    for t in range(len(y) - 2, -1, -1):
        gain = P[t] @ T.T @ inv(P_pred[t + 1])
        x_n[t] = x[t] + gain @ (x_n[t + 1] - a[t + 1])
        P_n[t] = P[t] - gain @ (P_pred[t + 1] - P_n[t + 1]) @ gain.T
    return x, P, a, P_pred, np.array(log_likelihood), x_n, P_n


def dense_prior(steps, c, T, Q, x, P):
    """The joint mean and covariance of x_0 to x_steps."""
    m = len(x)
    mean, cov = np.zeros((steps + 1, m)), np.zeros((steps + 1, m, steps + 1, m))
    mean[0], cov[0, :, 0] = x, P
    for t in range(1, steps + 1):
        mean[t] = c + T @ mean[t - 1]
        for s in range(t):
            cov[t, :, s] = T @ cov[t - 1, :, s]
            cov[s, :, t] = cov[t, :, s].T
        cov[t, :, t] = T @ cov[t - 1, :, t - 1] @ T.T + Q
    return mean.ravel(), cov.reshape((steps + 1) * m, -1)


def dense_gaussian(y, c, T, Q, Z, d, H, x, P):
    """Smoothed means, covariances, lag covariances and the likelihood, from one big Gaussian."""
    steps, m = len(y), len(x)
    mean, cov = dense_prior(steps, c, T, Q, x, P)
    seen = ~np.isnan(y.ravel())
    design = np.kron(np.eye(steps + 1)[1:], Z)[seen]
    error = (y - d).ravel()[seen] - design @ mean
    total = design @ cov @ design.T + np.kron(np.eye(steps), H)[np.ix_(seen, seen)]
    gain = cov @ design.T @ inv(total)
    blocks, times = (
        (cov - gain @ design @ cov).reshape(steps + 1, m, steps + 1, m),
        np.arange(1, steps + 1),
    )
    log_likelihood = stats.multivariate_normal(cov=total).logpdf(error)
    return (
        (mean + gain @ error).reshape(-1, m)[1:],
        blocks[times, :, times],
        blocks[times, :, times - 1],
        log_likelihood,
    )


def iterated_extended_kalman(y, f, F, Q, h, jacobian, H, x, P, iterations):
    """Filtered means and covariances, the likelihood, and the extended smoother's means."""
    rows, log_likelihood = [], 0.0
    for y_t in y:
        a, P = f(x), F(x) @ P @ F(x).T + Q
        x, P_pred = a, P
        for _ in range(iterations):
            Z = jacobian(x)
            error, total = y_t - h(x) - Z @ (a - x), Z @ P @ Z.T + H
            gain = P @ Z.T @ inv(total)
            x = a + gain @ error
        P = P - gain @ Z @ P
        log_likelihood += stats.multivariate_normal(cov=total).logpdf(error)
        rows.append((x, P, a, P_pred))
    x, P, a, P_pred = map(np.array, zip(*rows, strict=True))
    smoothed = x.copy()
    for t in range(len(y) - 2, -1, -1):
        smoothed[t] += P[t] @ F(x[t]).T @ inv(P_pred[t + 1]) @ (smoothed[t + 1] - a[t + 1])
    return x, P, log_likelihood, smoothed


def grid_filter(log_densities, grid, c, phi, q):
    """A stationary scalar model by quadrature: each step's log-likelihood and filtered mean."""
    width = grid[1] - grid[0]
    kernel = stats.norm.pdf(grid[:, None], c + phi * grid, q**0.5) * width
    mass = stats.norm.pdf(grid, c / (1 - phi), (q / (1 - phi**2)) ** 0.5) * width
    steps, means = [], []
    for log_density in log_densities:
        mass = kernel @ mass * np.exp(log_density)
        steps.append(np.log(mass.sum()))
        mass /= mass.sum()
        means.append(mass @ grid)
    return np.array(steps), np.array(means)


def dense_propagation(log_density, y, mean, cov):
    """EP for one signal a step, one site at a time: its likelihood, means and variances.

    Last comes what it omits, to leading order in the cumulants of pairs of steps.
    """
    precision, shift, masses, skewness, kurtosis = np.zeros((5, len(y)))
    z, after, centre = np.linspace(-10, 10, 2001), cov.copy(), mean.copy()

    def log_normaliser(mean, cov):
        return (mean @ inv(cov) @ mean + slogdet(cov)[1]) / 2

    for i in np.tile(np.arange(len(y)), 20):
        v = 1 / (1 / after[i, i] - precision[i])
        m = v * (centre[i] / after[i, i] - shift[i])
        s = m + v**0.5 * z
        weights = np.exp(log_density(s, y[i]) - z**2 / 2) * (z[1] - z[0]) / (2 * np.pi) ** 0.5
        first = np.average(s, weights=weights)
        second, third, fourth = [np.average((s - first) ** k, weights=weights) for k in (2, 3, 4)]
        precision[i], shift[i] = 1 / second - 1 / v, first / second - m / v
        skewness[i], kurtosis[i] = third / second**1.5, fourth / second**2 - 3
        own = first**2 / second + np.log(second) - m**2 / v - np.log(v)
        masses[i] = np.log(weights.sum()) - own / 2
        gain = after[i] / after[i, i]
        centre += gain * (first - centre[i])
        after += np.outer(gain, gain) * (second - after[i, i])
    value = masses.sum() + log_normaliser(centre, after) - log_normaliser(mean, cov)
    sd = np.diag(after) ** 0.5
    pairs = np.triu(after / np.outer(sd, sd), 1)
    omitted = skewness @ pairs**3 @ skewness / 6 + kurtosis @ pairs**4 @ kurtosis / 24
    return value, centre, sd**2, omitted


def _student(df, sd):
    return {"df": df, "scale": sd * np.sqrt((df - 2) / df)}


def _pairs(s, y, law, **shape):
    factor = (shape["df"] - 2) / shape["df"] if shape else 1
    pairs = zip(np.tanh(s / 2), y.reshape(-1, 2), strict=True)
    return np.array(
        [
            law([0, 0], factor * np.array([[1, r], [r, 1]]), **shape).logpdf(pair)
            for r, pair in pairs
        ]
    )


def _altered(suffix, plain):
    def inflated(s, y):
        return np.logaddexp(
            np.where(y == 0, np.log(0.2), -np.inf), np.log(0.8) + plain(s).logpmf(y)
        )

    def hurdle(s, y):
        return np.where(y == 0, np.log(0.2), np.log(0.8) + plain(s).logpmf(y) - plain(s).logsf(0))

    def censored(s, y):
        return np.where(y == 3, plain(s).logsf(2), plain(s).logpmf(y))

    return {
        f"zero_inflated{suffix}": inflated,
        f"hurdle{suffix}": hurdle,
        f"censored{suffix}": censored,
    }


def _ordered(s, y):
    edges = np.array([-np.inf, -1.0, 0.2, 1.0, np.inf])
    low, high = edges[np.asarray(y, int)] - s, edges[np.asarray(y, int) + 1] - s
    law = stats.logistic
    return np.log(np.where(low > 0, law.sf(low) - law.sf(high), law.cdf(high) - law.cdf(low)))


# SciPy's log densities of y given the signals s, at the shapes of `helpers.FAMILIES`.
LOG_DENSITIES = {
    **_altered("", lambda s: stats.nbinom(4, 4 / (4 + np.exp(np.minimum(s, 700))))),
    **_altered("_poisson", lambda s: stats.poisson(np.exp(s))),
    "beta_binomial": lambda s, y: stats.betabinom.logpmf(y, 7, 6 * expit(s), 6 * expit(-s)),
    "beta": lambda s, y: stats.beta.logpdf(y, 9 * expit(s), 9 * expit(-s)),
    "log_normal": lambda s, y: stats.lognorm.logpdf(y, 0.7, scale=np.exp(s)),
    "ordinal": _ordered,
    "poisson": lambda s, y: stats.poisson.logpmf(y, np.exp(s)),
    "negative_binomial": lambda s, y: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(s))),
    "exponential": lambda s, y: stats.expon.logpdf(y, scale=np.exp(-s)),
    "gamma": lambda s, y: stats.gamma.logpdf(y, 1.5, scale=np.exp(s)),
    "weibull": lambda s, y: stats.weibull_min.logpdf(y, 1.2, scale=np.exp(s)),
    "gaussian_volatility": lambda s, y: stats.norm.logpdf(y, scale=np.exp(s / 2)),
    "t_volatility": lambda s, y: stats.t.logpdf(y, **_student(10, np.exp(s / 2))),
    "gaussian_dependence": lambda s, y: _pairs(s, y, stats.multivariate_normal),
    "t_dependence": lambda s, y: _pairs(s, y, stats.multivariate_t, df=10),
    "t_level": lambda s, y: stats.t.logpdf(y, loc=s, **_student(6, 0.9)),
    "bernoulli": lambda s, y: stats.bernoulli.logpmf(y, special.expit(s)),
    "binomial": lambda s, y: stats.binom.logpmf(y, 7, special.expit(s)),
    "categorical": lambda s, y: special.log_softmax(s)[int(y[0])],
    "multinomial": lambda s, y: stats.multinomial.logpmf(y, 9, special.softmax(s)),
    "gaussian": lambda s, y: stats.multivariate_normal.logpdf(y, s, 0.4 * np.eye(len(s)) + 0.2),
}
