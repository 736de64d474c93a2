"""The mode as an update takes it: with its derivatives, and without the searches that failed."""

import torch
from torch import Tensor

from torchbellman.engines.mode_search import Mode, search
from torchbellman.engines.solvers import Solver
from torchbellman.maths.derivatives import refuse_third_derivative
from torchbellman.maths.evidence import Projection
from torchbellman.maths.linalg import inverse, matmul, matvec, plus_identity, select
from torchbellman.maths.tracing import changed, is_transformed, known_true
from torchbellman.models.bound.observation import SmoothLikelihood


class ModeFinder:
    """For one step. A later `find` reuses the search, and leaves out what is then in `failed`."""

    found: Mode
    failed: Tensor
    likelihood: SmoothLikelihood
    prior: Projection
    theta: Tensor

    def __init__(self, solver: Solver, tolerance: float) -> None:
        self.solver, self.tolerance, self.has_searched = solver, tolerance, False

    def search(self, likelihood: SmoothLikelihood, prior: Projection) -> None:
        with torch.no_grad():
            found = search(likelihood, prior, self.solver, self.tolerance)
        stiffness = None if found.stiffness is None else found.stiffness.detach()
        self.found = Mode(found.theta.detach(), found.pull.detach(), found.converged, stiffness)
        self.has_searched = True
        self.failed = ~found.converged if self.solver.steps is None else found.theta.isnan().any(-1)

    def find(
        self, likelihood: SmoothLikelihood, prior: Projection
    ) -> tuple[Tensor, Tensor, SmoothLikelihood]:
        solver = self.solver
        if not self.has_searched:
            self.search(likelihood, prior)
        mode, kept, centre = self.found, ~self.failed, prior.centre.detach()
        if not known_true(kept):
            likelihood = likelihood.without(self.failed)
            theta, pull = select(kept, mode.theta, centre), select(kept, mode.pull, 0.0)
            stiffness = None if mode.stiffness is None else select(kept, mode.stiffness, 0.0)
            mode = Mode(theta, pull, mode.converged, stiffness)
        is_differentiated = torch.is_grad_enabled() or is_transformed()
        if is_differentiated and solver.gradient == "unrolled":
            mode = search(likelihood, prior, solver, self.tolerance)
        elif is_differentiated:
            mode = attach_implicitly(likelihood, prior, mode, 2)
        self.likelihood, self.prior, self.theta = likelihood, prior, mode.theta
        return mode.theta, mode.pull, likelihood


def attach_implicitly(
    likelihood: SmoothLikelihood, prior: Projection, mode: Mode, orders: int
) -> Mode:
    """Give a detached mode the derivatives that the implicit function theorem implies.

    A Newton step from the mode, less its own value, changes nothing and makes one more order
    of derivative exact. After two, the third order raises.
    """
    with torch.no_grad():
        curvature = likelihood.expand(mode.theta).curvature
        assert curvature is not None
        curvature = curvature if mode.stiffness is None else curvature + mode.stiffness
        resolvent = inverse(plus_identity(matmul(curvature, prior.spread))).detach()
    theta, pull = mode.theta, mode.pull
    for order in range(orders + 1):
        position = prior.centre + matvec(prior.spread, pull)
        theta = mode.theta + (position - position.detach())
        if order < orders:
            residual = likelihood.expand(theta, second=False).score - pull
            if mode.stiffness is not None:
                residual = residual - matvec(mode.stiffness, theta)
            change = matvec(resolvent, residual - residual.detach())
            pull = pull + (refuse_third_derivative(change) if order == 1 else change)
    return changed(mode, theta=theta, pull=pull)
