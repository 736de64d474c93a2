"""The backward pass of `bellman`: a linear recursion over the stored moments and modes.

For one update, with K = (I + J S)^-1, N = K J and C = Z P:

    x = a + C' u,  P+ = P - C' N C,  l = log p(y | theta) - u' S u / 2 - log det(I + J S) / 2.

The cotangent of J reaches theta through third derivatives, and that of u follows from the
condition u = score(centre + S u), whose derivative has the observed J in it.
"""

from typing import Any

from torchbellman.engines.fused import slots
from torchbellman.engines.fused.kernels import skewness
from torchbellman.engines.fused.kernels.bellman import split_design
from torchbellman.engines.fused.kernels.matrices import (
    add,
    add_gram,
    add_product,
    add_scaled_rows,
    clear,
    copy,
    row_dot,
    symmetrise,
)
from torchbellman.engines.fused.kernels.memory import Matrix, Span, Table, view, zeros
from torchbellman.engines.fused.kernels.pipeline import helper
from torchbellman.engines.fused.kernels.recursion import (
    accumulate,
    add_cotangent,
    add_sandwich,
    begin_step_back,
    end_step_back,
    project,
    project_back,
    resolve,
    shrink_back,
    store_initial_bars,
)
from torchbellman.engines.fused.kernels.signals import (
    TERMS,
    Site,
    chosen_information,
    column,
    evaluate,
    locate,
    normalise_back,
)
from torchbellman.engines.fused.settings import Settings
from torchbellman.models.formulas import FISHER, FISHER_SLOPE, FOURTH, SCORE, SECOND, THIRD


@helper
def _differ(left: Matrix, right: Matrix) -> bool:
    differ = False
    for i in range(left.shape[0]):
        differ |= left[i, 0] != right[i, 0]
    return differ


@helper
def _update_back(
    mean_bar: Matrix,
    cov_bar: Matrix,
    mean: Matrix,
    cov: Matrix,
    site: Site,
    bars: Table,
    settings: Settings,
    p: int,
) -> None:
    """Turn the cotangents of the filtered moments into those of the predicted `mean` and `cov`."""
    table, b, t = site.table, site.b, site.t
    m, q = mean.shape[0], min(mean.shape[0], p)
    value_bar = add_cotangent(zeros(1, 1), bars, slots.LOG_LIKELIHOOD, b, t)[0, 0]

    # The forward values, again.
    loading, rows, cross, spread = zeros(q, m), zeros(p, q), zeros(q, m), zeros(q, q)
    split_design(loading, rows, view(table, slots.DESIGN, b, t, p, m))
    project(cross, spread, loading, cov)
    pull = copy(zeros(q, 1), view(table, slots.TAPE, b, t, q, 1))
    theta = add_product(add_product(zeros(q, 1), 1.0, loading, mean), 1.0, spread, pull)
    terms, signal, centred = zeros(p, TERMS), zeros(p, 1), copy(zeros(p, q), rows)
    evaluate(terms, signal, centred, site, rows, theta)
    weights, curvatures = (
        chosen_information(zeros(p, 1), site, terms),
        column(zeros(p, 1), -1.0, terms, SECOND),
    )
    information = add_gram(zeros(q, q), centred, weights)
    resolvent = resolve(zeros(q, q), information, spread, zeros(q, q))
    precision = symmetrise(add_product(zeros(q, q), 1.0, resolvent, information))

    # The covariance and the determinant.
    cross_bar, spread_bar = zeros(q, m), add(zeros(q, q), -value_bar / 2, precision)
    shrink_back(cross_bar, spread_bar, add_product(zeros(q, m), 1.0, precision, cross), cov_bar)
    information_bar = add_cotangent(zeros(q, q), bars, slots.INFORMATION, b, t)
    add_product(information_bar, -value_bar / 2, spread, resolvent)
    cross_after = add_product(zeros(q, m), 1.0, resolvent.T, cross)
    add_sandwich(information_bar, cross_after, add(zeros(m, m), -1.0, cov_bar))
    bent = add_product(zeros(p, q), 1.0, centred, information_bar)
    rows_bar = add_scaled_rows(zeros(p, q), 2.0, weights, bent)
    weight, weight_bar = view(table, slots.WEIGHT, b, t, p, 1), zeros(p, 1)
    second_bar, third_bar, fisher_bar = zeros(p, 1), zeros(p, 1), zeros(p, 1)
    for i in range(p):
        chosen_bar = row_dot(bent, centred, i)
        fisher_bar[i, 0], second_bar[i, 0] = (
            weight[i, 0] * chosen_bar,
            (weight[i, 0] - 1) * chosen_bar,
        )
        weight_bar[i, 0] += chosen_bar * (terms[i, FISHER] + terms[i, SECOND])
    accumulate(bars, slots.WEIGHT, b, t, 1.0, weight_bar)

    # The mean. From here on J is the observed information.
    if _differ(weights, curvatures):
        resolve(
            clear(resolvent), add_gram(clear(information), centred, curvatures), spread, zeros(q, q)
        )
    pull_bar = add_product(add_cotangent(zeros(q, 1), bars, slots.PULL, b, t), 1.0, cross, mean_bar)
    carried = copy(zeros(q, 1), pull)
    if settings.correct_mean:
        skewness.correct_back(
            carried,
            second_bar,
            third_bar,
            rows_bar,
            spread_bar,
            pull_bar,
            terms,
            centred,
            spread,
            information,
            resolvent,
        )
    add_product(cross_bar, 1.0, carried, mean_bar.T)

    # The mode.
    signal_bar = zeros(p, 1)
    for i in range(p):
        signal_bar[i, 0] = (
            fisher_bar[i, 0] * terms[i, FISHER_SLOPE] + second_bar[i, 0] * terms[i, THIRD]
        )
        signal_bar[i, 0] += third_bar[i, 0] * terms[i, FOURTH]
    if site.normalised:
        normalise_back(signal_bar, rows_bar, site, terms, centred)
    centre_bar = add_product(zeros(q, 1), 1.0, centred.T, signal_bar)
    adjoint = add_product(
        zeros(q, 1), 1.0, resolvent.T, add_product(pull_bar, 1.0, spread, centre_bar)
    )
    add_product(centre_bar, -1.0, information, adjoint)
    add_product(spread_bar, 1.0, add(centre_bar, value_bar / 2, pull), pull.T)
    add(centre_bar, value_bar / 2, pull)
    score, score_bar = (
        column(zeros(p, 1), 1.0, terms, SCORE),
        add_product(zeros(p, 1), 1.0, centred, adjoint),
    )
    add(add_scaled_rows(signal_bar, -1.0, curvatures, score_bar), value_bar, score)
    add_product(add_product(rows_bar, 1.0, score, adjoint.T), 1.0, signal_bar, theta.T)
    accumulate(bars, slots.OFFSET, b, t, 1.0, signal_bar)

    loading_bar = add_product(zeros(q, m), 1.0, centre_bar, mean.T)
    project_back(cov_bar, loading_bar, loading, cov, cross, cross_bar, spread_bar)
    add_product(mean_bar, 1.0, loading.T, centre_bar)
    accumulate(bars, slots.DESIGN, b, t, 1.0, loading_bar if p <= m else rows_bar)

    if bars[slots.Y, slots.WANTED]:
        local = view(bars, slots.Y, b, t, p, slots.LOCALS)
        for i in range(p):
            local[i, slots.LOCAL_SIGNAL], local[i, slots.LOCAL_VALUE] = signal[i, 0], value_bar
            local[i, slots.LOCAL_SCORE], local[i, slots.LOCAL_SECOND] = (
                score_bar[i, 0],
                second_bar[i, 0],
            )
            local[i, slots.LOCAL_THIRD], local[i, slots.LOCAL_FISHER] = (
                third_bar[i, 0],
                fisher_bar[i, 0],
            )


@helper
def _step_back(
    mean_bar: Matrix,
    cov_bar: Matrix,
    site: Site,
    bars: Table,
    settings: Settings,
    p: int,
    live: bool,
) -> None:
    m, place = mean_bar.shape[0], (site.table, site.b, site.t)
    mean, cov, predicted_mean, predicted_cov = zeros(m, 1), zeros(m, m), zeros(m, 1), zeros(m, m)
    end_step_back(mean, cov, predicted_mean, predicted_cov, mean_bar, cov_bar, place, bars, live)
    if live:
        _update_back(mean_bar, cov_bar, predicted_mean, predicted_cov, site, bars, settings, p)
    begin_step_back(mean_bar, cov_bar, mean, cov, place, bars, live)


@helper
def backward(
    table: Table,
    bars: Table,
    formulas: Any,
    settings: Settings,
    b: int,
    span: Span,
    steps: int,
    m: int,
    p: int,
) -> None:
    if view(table, slots.FAILURE, b, 0, 1, 1)[0, 0] >= 0:
        return
    mean_bar, cov_bar = zeros(m, 1), zeros(m, m)
    for t in range(steps - 1, -1, -1):
        site = locate(table, formulas, settings, b, t, m, p)
        _step_back(mean_bar, cov_bar, site, bars, settings, p, span[0] <= t < span[1])
    store_initial_bars(bars, b, mean_bar, cov_bar)
