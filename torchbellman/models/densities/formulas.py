"""Every family's log density and its derivatives in the signal s, for one column.

The torch engines run these functions, and the kernels are traced from them. Each takes the
observation y and then two shapes, such as a concentration or the degrees of freedom. A dependence
family's first shape is the other column of the pair.
"""

import math

from torch import exp, lgamma, log, log1p, sigmoid, where

from torchbellman.models.densities.altered_counts import altered
from torchbellman.models.densities.bounded_values import BOUNDED, binomial_guess
from torchbellman.models.densities.calculus import (
    Derivatives,
    Formula,
    Real,
    Terms,
    bounded,
    log_rising,
    logistic_form,
)

# Beyond this, the log density of Student's t is linear in s, and exp(s) nears overflow.
_FAR = 300.0
VALUE, SCORE, SECOND, THIRD, FISHER = range(5)
LOG_2PI = math.log(2 * math.pi)


def _exponential_form(s: Real, slope: Real, rate: Real, term: Real) -> Derivatives:
    """Of slope s - term, where term is proportional to exp(rate s)."""
    first = rate * term
    second = rate * first
    return slope * s - term, slope - first, -second, -rate * second


def _student_form(power: Real, f: Real, f1: Real, f2: Real, f3: Real) -> Derivatives:
    """Of -power log(1 + f), given the derivatives of f."""
    share = 1 / (1 + f)
    r1, r2, r3 = f1 * share, f2 * share, f3 * share
    square = r1 * r1
    return (
        -power * log1p(f),
        -power * r1,
        -power * (r2 - square),
        -power * (r3 - 3 * r1 * r2 + 2 * square * r1),
    )


def _times_exp(factor: Real, s: Real) -> Real:
    """factor exp(s), which is zero for a zero factor even where exp(s) overflows."""
    return factor * exp(where((factor == 0) & (s > 300), 300.0, s))


def _student_constant(df: Real) -> Real:
    return log_rising(df / 2, 0.5) - 0.5 * log(math.pi * (df - 2))


def _poisson(s: Real, y: Real, _: Real, __: Real) -> Terms:
    rate = exp(s)
    return _exponential_form(s, y, 1.0, rate) + (rate,)


def _poisson_constant(y: Real, _: Real, __: Real) -> Real:
    return -lgamma(y + 1)


def _multinomial_constant(y: Real, total: Real, _: Real) -> Real:
    """Poisson counts whose rates sum to their total are multinomial, but for this constant."""
    return y / total * (lgamma(total + 1) + total - total * log(total)) - lgamma(y + 1)


def _log_count(y: Real, _: Real, __: Real) -> Real:
    return log(y + 0.5)


def _negative_binomial(s: Real, y: Real, k: Real, _: Real) -> Terms:
    odds = s - log(k)
    return logistic_form(odds, y, k) + (k * sigmoid(odds),)


def _negative_binomial_constant(y: Real, k: Real, _: Real) -> Real:
    return log_rising(k, y) - lgamma(y + 1)


def _binomial(s: Real, y: Real, trials: Real, _: Real) -> Terms:
    form = logistic_form(s, y, trials - y)
    return form + (-form[2],)


def _binomial_constant(y: Real, trials: Real, _: Real) -> Real:
    return lgamma(trials + 1) - lgamma(y + 1) - lgamma(trials - y + 1)


def _exponential(s: Real, y: Real, _: Real, __: Real) -> Terms:
    return _exponential_form(s, 1.0, 1.0, _times_exp(y, s)) + (1.0,)


def _exponential_guess(y: Real, _: Real, __: Real) -> Real:
    return -log(where(y > 0, y, 1.0))


def _gamma(s: Real, y: Real, k: Real, _: Real) -> Terms:
    return _exponential_form(s, -k, -1.0, y * exp(-s)) + (k,)


def _gamma_constant(y: Real, k: Real, _: Real) -> Real:
    return (k - 1) * log(y) - lgamma(k)


def _gamma_guess(y: Real, k: Real, _: Real) -> Real:
    return log(y / k)


def _weibull(s: Real, y: Real, k: Real, _: Real) -> Terms:
    return _exponential_form(s, -k, -k, exp(k * (log(y) - s))) + (k * k,)


def _weibull_constant(y: Real, k: Real, _: Real) -> Real:
    return log(k) + (k - 1) * log(y)


def _logarithm(y: Real, k: Real, _: Real) -> Real:
    return log(y)


def _log_normal(s: Real, y: Real, scale: Real, _: Real) -> Terms:
    error, precision = log(y) - s, 1 / (scale * scale)
    return -0.5 * precision * error * error, precision * error, -precision, 0.0, precision


def _log_normal_constant(y: Real, scale: Real, _: Real) -> Real:
    return -log(y * scale) - LOG_2PI / 2


def _gaussian(s: Real, y: Real, _: Real, __: Real) -> Terms:
    """Unit variance: columns are whitened first."""
    return -0.5 * (y - s) ** 2, y - s, -1.0, 0.0, 1.0


def _gaussian_constant(y: Real, _: Real, __: Real) -> Real:
    return 0 * y - LOG_2PI / 2


def _itself(y: Real, _: Real, __: Real) -> Real:
    return y


def _gaussian_volatility(s: Real, y: Real, _: Real, __: Real) -> Terms:
    return _exponential_form(s, -0.5, -1.0, _times_exp(y * y / 2, -s)) + (0.5,)


def _log_square(y: Real, _: Real, __: Real) -> Real:
    return log(where(y * y > 0, y * y, 1.0))


def _student_volatility(s: Real, y: Real, df: Real, _: Real) -> Terms:
    near = bounded(s, _FAR)
    f = y * y / (df - 2) * exp(-near)
    value, first, second, third = _student_form((df + 1) / 2, f, -f, f, -f)
    value = value + first * (s - near) - s / 2
    return value, first - 0.5, second, third, df / (2 * df + 6)


def _student_volatility_constant(y: Real, df: Real, _: Real) -> Real:
    return _student_constant(df)


def _student_level(s: Real, y: Real, df: Real, scale: Real) -> Terms:
    unit = 1 / (scale * scale * (df - 2))
    error = s - y
    form = _student_form((df + 1) / 2, unit * error * error, 2 * unit * error, 2 * unit, 0.0)
    return form + (unit * df * (df + 1) / (df + 3),)


def _student_level_constant(y: Real, df: Real, scale: Real) -> Real:
    return _student_constant(df) - log(scale)


def _pair_form(s: Real, y: Real, other: Real) -> tuple[Real, Real, Real]:
    """The quadratic form of a pair with correlation tanh(s / 2), then its odd and even slopes."""
    along, across = (y + other) ** 2 / 4, (y - other) ** 2 / 4
    falling, rising = _times_exp(along, -s), _times_exp(across, s)
    return along + across + falling + rising, rising - falling, rising + falling


def _with_pair_determinant(s: Real, form: Derivatives, base: Real, weight: Real) -> Terms:
    """Add -log(1 - r^2) / 2, and Fisher's information base + weight r^2."""
    extra = logistic_form(s, -0.5, -0.5)
    r = 2 * extra[1]
    return (
        form[0] + extra[0] - math.log(2),
        form[1] + extra[1],
        form[2] + extra[2],
        form[3] + extra[3],
        base + weight * r * r,
    )


def _gaussian_dependence(s: Real, y: Real, other: Real, _: Real) -> Terms:
    form, odd, even = _pair_form(s, y, other)
    halves = -form / 2, -odd / 2, -even / 2, -odd / 2
    return _with_pair_determinant(s, halves, 0.25, 0.25)


def _gaussian_dependence_constant(y: Real, other: Real, _: Real) -> Real:
    return 0 * y - LOG_2PI


def _student_dependence(s: Real, y: Real, other: Real, df: Real) -> Terms:
    near = bounded(s, _FAR)
    form, odd, even = _pair_form(near, y, other)
    odd, even = odd / (df - 2), even / (df - 2)
    value, first, second, third = _student_form((df + 2) / 2, form / (df - 2), odd, even, odd)
    student = value + first * (s - near), first, second, third
    return _with_pair_determinant(s, student, (2 + df) / (4 * df + 16), df / (4 * df + 16))


def _student_dependence_constant(y: Real, other: Real, df: Real) -> Real:
    return log(df / (df - 2)) - LOG_2PI


def _zero(y: Real, _: Real, __: Real) -> Real:
    return 0 * y


FORMULAS = {
    "poisson": Formula(_poisson, _poisson_constant, _log_count),
    "multinomial": Formula(_poisson, _multinomial_constant, _log_count, normalised=True),
    "negative_binomial": Formula(_negative_binomial, _negative_binomial_constant, _log_count),
    "binomial": Formula(_binomial, _binomial_constant, binomial_guess),
    "exponential": Formula(_exponential, _zero, _exponential_guess),
    "gamma": Formula(_gamma, _gamma_constant, _gamma_guess),
    "weibull": Formula(_weibull, _weibull_constant, _logarithm),
    "log_normal": Formula(_log_normal, _log_normal_constant, _logarithm),
    "gaussian": Formula(_gaussian, _gaussian_constant, _itself),
    "gaussian_volatility": Formula(_gaussian_volatility, _gaussian_constant, _log_square),
    "student_volatility": Formula(_student_volatility, _student_volatility_constant, _log_square),
    "student_level": Formula(_student_level, _student_level_constant, _itself, False, True),
    "gaussian_dependence": Formula(
        _gaussian_dependence,
        _gaussian_dependence_constant,
        _zero,
        False,
    ),
    "student_dependence": Formula(_student_dependence, _student_dependence_constant, _zero, False),
    **BOUNDED,
}
for _name in ("poisson", "negative_binomial"):
    FORMULAS |= altered(_name, FORMULAS[_name])


def log_density(name: str, s: Real, y: Real, *shapes: Real) -> Real:
    return FORMULAS[name].terms(s, y, *shapes)[VALUE] + FORMULAS[name].constant(y, *shapes)
