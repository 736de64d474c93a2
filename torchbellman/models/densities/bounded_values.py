"""Proportions, successes with extra variance, and ordered classes, all on the logit scale."""

from torch import digamma, expm1, lgamma, log, polygamma, sigmoid, where
from torch.nn.functional import logsigmoid

from torchbellman.models.densities.calculus import (
    Derivatives,
    Formula,
    Real,
    Terms,
    added,
    chain,
    log_rising,
    logistic_form,
)

# What an ordered class's formula takes for y. Its shapes are the cutpoint below it, and its width.
FIRST, INNER, LAST = 1.0, 2.0, 3.0


def _shares(s: Real, total: Real) -> tuple[Derivatives, Derivatives]:
    """Of the beta law's two parameters. Each has one added, so that neither nears a pole."""
    p, q = sigmoid(s), sigmoid(-s)
    first = total * p * q
    second, third = first * (q - p), first * (1 - 6 * p * q)
    return (total * p + 1, first, second, third), (total * q + 1, -first, -second, -third)


def _beta(s: Real, odds: Real, total: Real, _: Real) -> Terms:
    """Of a proportion with these log `odds`."""
    parts, fisher = [logistic_form(s, 1.0, 1.0)], sigmoid(s) ** 2 + sigmoid(-s) ** 2
    for share, log_y in zip(_shares(s, total), (logsigmoid(odds), logsigmoid(-odds)), strict=True):
        a, bend = share[0], polygamma(1, share[0])
        own = a * log_y - lgamma(a), log_y - digamma(a), -bend, -polygamma(2, a)
        parts, fisher = [*parts, chain(own, share)], fisher + bend * share[1] ** 2
    return (*added(*parts), fisher)


def _beta_constant(odds: Real, total: Real, _: Real) -> Real:
    return lgamma(total) + 2 * (log(total) - logsigmoid(odds) - logsigmoid(-odds))


def _beta_guess(odds: Real, _: Real, __: Real) -> Real:
    return odds


def _is_some(count: Real) -> Real:
    return where(count > 0, 1.0, 0 * count)


def _beta_binomial(s: Real, y: Real, trials: Real, total: Real) -> Terms:
    """Fisher's information has no closed form, so it gives that of the mean and variance alone."""
    parts = [logistic_form(s, _is_some(y), _is_some(trials - y))]
    for share, count in zip(_shares(s, total), (y, trials - y), strict=True):
        a, rest = share[0], count - _is_some(count)
        slopes = [polygamma(order, a + rest) - polygamma(order, a) for order in (1, 2)]
        own = log_rising(a, rest), digamma(a + rest) - digamma(a), slopes[0], slopes[1]
        parts.append(chain(own, share))
    return (*added(*parts), trials * sigmoid(s) * sigmoid(-s) * (total + 1) / (total + trials))


def _beta_binomial_constant(y: Real, trials: Real, total: Real) -> Real:
    ways = lgamma(trials + 1) - lgamma(y + 1) - lgamma(trials - y + 1)
    return ways + (_is_some(y) + _is_some(trials - y)) * log(total) - log_rising(total, trials)


def binomial_guess(y: Real, trials: Real, _: Real) -> Real:
    return log((y + 0.5) / (trials - y + 0.5))


def _ordinal(s: Real, place: Real, lower: Real, width: Real) -> Terms:
    """Fisher's information would need every cutpoint, so it gives the observed one."""
    above = logistic_form(s - lower, _is_some(place - FIRST), 0.0)
    form = added(above, logistic_form(s - lower - width, 0.0, _is_some(LAST - place)))
    return (*form, -form[2])


def _ordinal_constant(place: Real, _: Real, width: Real) -> Real:
    return where(place == INNER, log(-expm1(-width)), 0.0)


def _ordinal_guess(place: Real, lower: Real, width: Real) -> Real:
    return lower + width / 2


BOUNDED = {
    "beta": Formula(_beta, _beta_constant, _beta_guess, False),
    "beta_binomial": Formula(_beta_binomial, _beta_binomial_constant, binomial_guess, False),
    "ordinal": Formula(_ordinal, _ordinal_constant, _ordinal_guess),
}
