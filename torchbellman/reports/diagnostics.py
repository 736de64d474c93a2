"""How well each observation was predicted one step ahead."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbellman.engines.problem import CONVERGED, FAILED, Keep
from torchbellman.fitting.data import bind_regimes, bind_table, model_for_table, readable, table_for
from torchbellman.fitting.identification import identify
from torchbellman.inference import counting, edge_values, filtering, whole_series
from torchbellman.inference.binding import Bound
from torchbellman.inference.forecasting import as_counts, draw_y
from torchbellman.inference.outliers import skipped_by_diagnostics
from torchbellman.inference.sampled import Sampling
from torchbellman.inference.sampling import MAX_VALUES, Drawing, check_count, check_size
from torchbellman.inference.switching import filtering as switching
from torchbellman.inference.switching.binding import SwitchingBound
from torchbellman.inference.switching.forecasting import draw_from, draw_y_by_regime
from torchbellman.layer import BellmanFilterLayer
from torchbellman.maths.devices import on_host
from torchbellman.maths.linalg import (
    diagonal,
    matvec,
    sandwich,
    select,
)
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.models.call import Array, GivenInputs
from torchbellman.models.densities.distributions import draw_gaussian
from torchbellman.results import sent
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.table import Table

_VALUES_AT_ONCE = 2**21
# The draws with which a regime's log score is sampled.
_FOR_A_BRANCH = 256


@dataclass
class Diagnostics:
    """One-step-ahead checks, with NaN where y is missing and where it has no prediction yet.

    Attributes:
        residuals: Quantile residuals, (batch, time, columns): independent standard normals if
            the model is right. They are randomised for discrete y.
        log_score: The log predictive density of each step's y, (batch, time). Higher is better.
        crps: The continuous ranked probability score, (batch, time, columns). Lower is better.
    """

    residuals: Tensor
    log_score: Tensor
    crps: Tensor

    def autocorrelation(self, lags: int = 20) -> Tensor:
        """Of the residuals at lags 1 to `lags`, as (batch, lags, columns)."""
        check_count(lags, "lags")
        centred = (self.residuals - self.residuals.nanmean(1, keepdim=True)).nan_to_num()
        products = [(centred[:, lag:] * centred[:, :-lag]).sum(1) for lag in range(1, lags + 1)]
        return torch.stack(products, 1) / centred.square().sum(1, keepdim=True)


@torch.no_grad()
def diagnose(
    layer: BellmanFilterLayer | SwitchingLayer,
    y: Array | Table,
    inputs: GivenInputs | None = None,
    *,
    mask: Array | None = None,
    lengths: Array | None = None,
    times: Array | None = None,
    draws: int = 2000,
    seed: int | None = 0,
    max_values: int = MAX_VALUES,
) -> Diagnostics:
    """Residuals and scores. `y` is as for `fit`; the results always have a batch axis.

    They are exact for a linear Gaussian model, and found by quadrature for counts up to a few
    hundred and for the log score of one signal. The rest come from `draws` draws of each step's
    prediction, and such a residual cannot lie much beyond the quantile 1 / `draws`.
    """
    check_count(draws, "draws", 2)
    device = layer._own_device
    with on_host(layer, device):
        table = table_for(layer, y, inputs, mask, lengths, times)
        table = readable(model_for_table(layer, table), table)[0]
        bound = bind_table(layer._filters[0], table)
        problem, size = bound.problem, bound.problem.dynamics.size
        check_size(max_values, series=problem.batch, steps=problem.steps, covariances=size**2)
        if isinstance(layer, SwitchingLayer):
            whole = bind_regimes(layer, table, as_fitted=True)
            found = check_regimes(whole, switching.run_filter(whole, Keep.EVIDENCE), draws, seed)
        else:
            found = check_predictions(bound, *one_step_filter(bound, table), draws, seed)
    return sent(found, device)


def _first_steps(bound: Bound) -> Tensor:
    """Those that place the free states. A pooled start predicts them, but would swamp a score."""
    if bound.model.record.pooled and bound.model.initial is None:
        free = bound.model.transition.default_start(bound.problem.dynamics, bound.call)[2]
        bound = replace(bound, start=bound.start._replace(root=free))
    return identify(bound).steps


@torch.no_grad()
def one_step_filter(bound: Bound, table: Table) -> tuple[filtering.Filtered, Tensor]:
    """The one-pass filter that goes with the fit's method, since a whole-path one would see ahead;
    and the steps that it cannot predict."""
    unpredicted = _first_steps(bound)
    method, likelihood = bound.model.record.method, bound.problem.likelihood
    if method == "bellman" or len(whole_series.methods_for(bound)) == 1:
        return filtering.run_filter(bound, Keep.MOMENTS), unpredicted
    if (outliers := skipped_by_diagnostics(bound)) is not None:
        assert isinstance(likelihood, SignalLikelihood)
        ignored, account = outliers
        edge_values.warn_of([account], None if table.series is None else table.name_series)
        kept = replace(likelihood, y=likelihood.y.masked_fill(ignored, math.nan))
        bound = replace(bound, problem=replace(bound.problem, likelihood=kept))
        unpredicted = unpredicted | _first_steps(bound)
    if method is not None:
        estimate = "moments" if whole_series.has_scalar_signals(bound) else "mean"
        bound = replace(bound, problem=replace(bound.problem, estimate=estimate))
    return filtering.run_filter(bound, Keep.MOMENTS), unpredicted


def _left_out(run: filtering.Filtered, unpredicted: Tensor) -> Tensor:
    return unpredicted | (run.trace.status != CONVERGED)


def _safe_predictions(
    bound: Bound, run: filtering.Filtered, left_out: Tensor
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The steps at which draws of an unbounded state could overflow, and moments without those."""
    vague = left_out | bound.y.isnan().all(-1)
    mean = select(~vague, run.trace.predicted_mean, bound.problem.mean)
    return vague, (mean, select(~vague, run.trace.predicted_cov, 0.0))


@torch.no_grad()
def rough_residuals(
    bound: Bound, run: filtering.Filtered, unpredicted: Tensor, draws: int
) -> Tensor:
    left_out = _left_out(run, unpredicted)
    _, safe = _safe_predictions(bound, run, left_out)
    with Drawing(0):
        residuals = _simulated(bound, *safe, draws)[0]
    return residuals.masked_fill(bound.y.isnan() | left_out[..., None], math.nan)


@torch.no_grad()
def check_predictions(
    bound: Bound,
    run: filtering.Filtered,
    unpredicted: Tensor,
    draws: int = 2000,
    seed: int | None = 0,
) -> Diagnostics:
    problem, predicted = bound.problem, (run.trace.predicted_mean, run.trace.predicted_cov)
    left_out = _left_out(run, unpredicted)
    if isinstance(problem.likelihood, GaussianLikelihood):
        residuals, crps = _gaussian(problem.likelihood, *predicted)
        log_score = run.trace.log_likelihood
    else:
        vague, safe = _safe_predictions(bound, run, left_out)
        with Drawing(seed):
            residuals, crps = _ranks(bound, *safe, draws)
            seen = problem.likelihood.without(vague)
            if _has_log_scores(bound):
                log_score = run.trace.log_likelihood
            else:
                others = replace(bound, problem=replace(problem, likelihood=seen))
                log_score = predictive_log_density(others, *safe, draws)
    return _without(left_out, bound, residuals, log_score, crps)


@torch.no_grad()
def check_regimes(
    bound: SwitchingBound, run: switching.Filtered, draws: int = 2000, seed: int | None = 0
) -> Diagnostics:
    """From a run that kept its evidence. Residuals and CRPS come from draws."""
    first, sampling = bound.regimes[0], Sampling(_FOR_A_BRANCH, is_fixed=True)
    left_out = _first_steps(first) | ~bound.tally.is_counted | (run.outputs["status"] != CONVERGED)
    samplings = [None if own.model.estimate == "moments" else sampling for own in bound.regimes]
    again = switching.taken_again(bound, run.outputs, samplings)
    # Draws of a state that is still unbounded could overflow.
    safe = [(m, select(~left_out, cov, 0.0)) for m, cov in again.predicted.moments]
    predicted = again.predicted._replace(moments=safe)
    laws = [own.model.observation.law(own.call) for own in bound.regimes]

    def draw(count: int) -> Tensor:
        return draw_y_by_regime(laws, *draw_from(predicted, len(laws), count))[0]

    with Drawing(seed):
        rounds = _rounds(draws, torch.cat([bound.y, *[mean for mean, _ in safe]], -1))
        residuals, crps = _against_draws(first, draw, rounds)
    return _without(left_out, first, residuals, again.log_likelihood, crps)


def _without(
    left_out: Tensor, bound: Bound, residuals: Tensor, log_score: Tensor, crps: Tensor
) -> Diagnostics:
    unseen = bound.y.isnan() | left_out[..., None]
    values = (
        residuals.masked_fill(unseen, math.nan),
        log_score.masked_fill(unseen.all(-1), math.nan),
    )
    return Diagnostics(
        *[value.to(bound.dtype) for value in (*values, crps.masked_fill(unseen, math.nan))]
    )


def _has_log_scores(bound: Bound) -> bool:
    """Whether the steps of `one_step_filter` are each one integral, over all the data."""
    seen = bound.problem.likelihood
    is_whole = isinstance(seen, SignalLikelihood) and seen.signals == 1 and not seen.redescending
    return is_whole and bound.model.record.method == "ep"


def _gaussian(likelihood: GaussianLikelihood, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    sd = diagonal(sandwich(likelihood.design, cov) + likelihood.cov).sqrt()
    z = (likelihood.y - likelihood.intercept - matvec(likelihood.design, mean)) / sd
    twice_density = math.sqrt(2 / math.pi) * (-z * z / 2).exp()
    return z, sd * (z * torch.erf(z / math.sqrt(2)) + twice_density - 1 / math.sqrt(math.pi))


def _ranks(bound: Bound, mean: Tensor, cov: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    """Residuals and CRPS: by quadrature for series of modest counts, and else from draws."""
    counts, y = as_counts(bound.model.observation, bound.call, mean, cov), bound.y
    if counts is None:
        return _simulated(bound, mean, cov, draws)
    is_modest = counts[1].reshape(y.shape) | y.isnan()
    residuals, crps = (
        (y.clone(), y.clone()) if is_modest.all() else _simulated(bound, mean, cov, draws)
    )
    chosen = is_modest & ~y.isnan()
    less, at_most, crps[chosen] = counting.ranks_and_crps(
        counts[0].take(chosen.flatten()), y[chosen]
    )
    residuals[chosen] = torch.special.ndtri(
        less.lerp(at_most, torch.rand_like(y)[chosen]).clamp(1e-7, 1 - 1e-7)
    )
    return residuals, crps


def _rounds(draws: int, like: Tensor) -> list[int]:
    at_once = max(_VALUES_AT_ONCE // max(like.numel(), 1), 2)
    return [at_once] * (draws // at_once) + [draws % at_once] * (draws % at_once > 1)


def _simulated(bound: Bound, mean: Tensor, cov: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    law = bound.model.observation.law(bound.call)

    def draw(count: int) -> Tensor:
        return draw_y(law, draw_gaussian(mean.expand(count, *mean.shape), cov))[0]

    return _against_draws(bound, draw, _rounds(draws, torch.cat([mean, bound.y], -1)))


def _against_draws(
    bound: Bound, draw: Callable[[int], Tensor], rounds: list[int]
) -> tuple[Tensor, Tensor]:
    """The rank of y among the draws, with ties broken at random, is exactly uniform."""
    y = bound.y
    below, ties, crps = torch.zeros(3, *y.shape, dtype=y.dtype, device=y.device)
    for count in rounds:
        sample = bound.model.observation.nearest_turn(draw(count), y).sort(0).values
        below, ties = below + (sample < y).sum(0), ties + (sample == y).sum(0)
        # Half the mean distance between two draws, from their order.
        weights = (2 * torch.arange(count, device=y.device) - count + 1).to(y)[
            :, None, None, None
        ] / (count - 1)
        crps = crps + ((sample - y).abs() - weights * sample).sum(0)
    rank = (below + torch.rand_like(y) * (ties + 1)) / (sum(rounds) + 1)
    return torch.special.ndtri(rank), crps / sum(rounds)


def predictive_log_density(bound: Bound, mean: Tensor, cov: Tensor, draws: int = 2000) -> Tensor:
    """Of each step's y, if its state has these moments.

    For one signal it is found by quadrature, and otherwise, unless y is Gaussian, by importance
    sampling.
    """
    problem, likelihood = bound.problem, bound.problem.likelihood
    is_scalar = getattr(likelihood, "signals", 0) == 1 and whole_series.has_scalar_signals(bound)
    # Each step forgets the one before, and draws its state anew.
    size, estimate = mean.shape[-1], "moments" if is_scalar else "mode"
    dynamics = LinearDynamics(mean.new_zeros(1, 1, size, size), mean, cov)
    anew = replace(
        problem, dynamics=dynamics, mean=0 * mean[:1, :1], cov=0 * cov[:1, :1], estimate=estimate
    )
    anew = replace(anew, firsts=None, lengths=None)
    sampling = None if is_scalar else Sampling(draws, is_fixed=False)
    run = filtering.run_filter(replace(bound, problem=anew), Keep.MOMENTS, True, sampling)
    return run.trace.log_likelihood.masked_fill(run.trace.status >= FAILED, math.nan)
