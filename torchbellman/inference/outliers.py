"""Gross outliers under a density that pulls ever less from far away, such as Student's t."""

import torch

from torchbellman.inference import whole_series
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.binding import Bound
from torchbellman.maths.evidence import project_mean
from torchbellman.models.bound.built_in_family import SignalLikelihood

# An observation with less than this share of its full weight is an outlier.
_IGNORED = 0.01


@torch.no_grad()
def skipped_by_diagnostics(bound: Bound) -> tuple[torch.Tensor, Adjustment] | None:
    """Their places in y. One pass would believe one that comes before other news of a state."""
    model, likelihood = bound.model, bound.problem.likelihood
    if not (isinstance(likelihood, SignalLikelihood) and likelihood.redescending):
        return None
    is_filtered = model.record.method == "bellman" or len(whole_series.methods_for(bound)) == 1
    if is_filtered or not model.allows("outliers"):
        return None
    mode = whole_series.attempt(bound, "laplace", moments=True)
    assert mode.mean is not None
    share = likelihood.trust(project_mean(mode.mean, likelihood.loading))[2]
    skipped = (share < _IGNORED) & mode.converged[:, None, None] & ~likelihood.y.isnan()
    what = "outliers are scored, but skipped by the filter behind residuals and filtered states"
    why = "the whole series gives them under 1% of a value's weight"
    account = Adjustment.by_rule("outliers", what, why, skipped.any(-1))
    return (skipped, account) if skipped.any() else None
