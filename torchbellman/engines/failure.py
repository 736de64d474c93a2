"""Telling the user that a solve failed."""

import warnings

import torch
from torch import Tensor

from torchbellman.maths.torch_internals import keep_in_order
from torchbellman.maths.tracing import READS_VALUES, can_read, known_true

POLICIES = ("warn", "raise", "ignore")


class ConvergenceWarning(RuntimeWarning):
    """An update or a fit did not converge."""


class ConvergenceError(RuntimeError):
    """An update failed, and the layer has `on_failure="raise"`."""


def report(failure: Tensor, policy: str) -> None:
    """Act on the first failed step of each series, which is -1 for those that had none."""
    if policy == "ignore":
        return
    if torch.compiler.is_compiling():
        _report_op(failure, policy)
    elif can_read() and not known_true(failure < 0):
        _tell(torch.func.debug_unwrap(failure).flatten(), policy)


def complain(message: str, policy: str) -> None:
    if policy == "raise":
        raise ConvergenceError(message)
    if policy == "warn":
        warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _tell(failure: Tensor, policy: str) -> None:
    failed = (failure >= 0).nonzero()[:, 0].tolist()
    if failed:
        places = ", ".join(
            f"series {series} at step {int(failure[series])}" for series in failed[:5]
        )
        complain(
            f"the update failed in {len(failed)} of {len(failure)} series, first in {places}: the "
            "solver did not converge, a covariance was singular or the state diverged. Failed "
            "steps are skipped and flagged in `converged`, and these series pass no gradient",
            policy,
        )


@torch.library.custom_op("torchbellman::report", mutates_args=(), tags=READS_VALUES)
def _report_op(failure: Tensor, policy: str) -> None:
    _tell(failure, policy)


_report_op.register_fake(lambda *_: None)
keep_in_order(_report_op)
