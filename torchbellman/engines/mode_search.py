"""The mode of one update, for a batch of independent problems.

With the prior N(centre, S), the search runs over theta = centre + S u. The mode has u = score,
and the penalty is u' S u / 2, so S is never inverted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.problem import (
    BACKTRACKS,
    BACKTRACKS_WHEN_FIXED,
    FAR,
    SUFFICIENT_RISE,
    step_length,
)
from torchbellman.engines.solvers import BFGS, GaussNewton, Solver
from torchbellman.maths.evidence import Projection
from torchbellman.maths.linalg import (
    dot,
    identity_like,
    is_positive,
    matmul,
    matvec,
    plus_identity,
    select,
    solve,
)
from torchbellman.maths.tracing import can_read, known_true, replaceable
from torchbellman.models.bound.observation import Point, SmoothLikelihood

# A step that is cut to less than this share of itself, and of a standard deviation, has met a kink.
_CUT_BY_A_KINK = 1e-2
# On a kink the steps shrink only linearly, so the search ends at this many standard deviations.
_TOLERANCE_ON_A_KINK = 1e-3
# A search that lasts so long may be hopping across a kink. Its steps must then rise by this share.
_STRICT_FROM, _STRICT_RISE = 10, 0.25


class Mode(NamedTuple):
    """`pull` is u. `stiffness` is the curvature that stands for any kinks at the mode."""

    theta: Tensor
    pull: Tensor
    converged: Tensor
    stiffness: Tensor | None = None


class Step(NamedTuple):
    """A change of u and of theta, its slope, and whether the objective is concave here."""

    pull: Tensor
    theta: Tensor
    slope: Tensor
    concave: Tensor | bool


class Search:
    """The kernels take its pieces, and repeat them in a loop of their own."""

    def __init__(
        self, likelihood: SmoothLikelihood, prior: Projection, solver: Solver, tolerance: float
    ) -> None:
        self.likelihood, self.prior = likelihood, prior
        self.solver, self.tolerance = solver, tolerance
        self.needs_hessian = not isinstance(self.solver, (BFGS, GaussNewton))
        # BFGS's running estimate of (I + J S)^-1.
        self.resolvent = identity_like(prior.spread) if isinstance(self.solver, BFGS) else None
        self.stiffness: Tensor | None = None
        self.least_rise = SUFFICIENT_RISE

    def objective(self, value: Tensor, theta: Tensor, pull: Tensor) -> Tensor:
        return value - dot(pull, theta - self.prior.centre) / 2

    def expand(self, theta: Tensor) -> Point:
        return self.likelihood.expand(theta, self.needs_hessian)

    def direction(self, theta: Tensor, pull: Tensor, point: Point) -> Step:
        residual, spread = point.score - pull, self.prior.spread
        concave: Tensor | bool = True
        if self.resolvent is not None:
            change = matvec(self.resolvent, residual)
        else:
            curvature = point.curvature
            if curvature is None:
                curvature = self.likelihood.fisher(theta)
            elif not self.likelihood.concave:
                concave = is_positive(spread, curvature)
                if not known_true(concave):
                    reflected = self.likelihood.absolute_curvature(theta, point)
                    curvature = select(concave, curvature, reflected)
            if self.stiffness is not None:
                curvature = curvature + self.stiffness
            change = solve(plus_identity(matmul(curvature, spread)), residual[..., None])[..., 0]
        move = matvec(spread, change)
        return Step(change, move, dot(residual, move), concave)

    @property
    def may_guess(self) -> bool:
        return self.likelihood.has_guess and self.needs_hessian and self.solver.damped

    def is_near(self, first: Step) -> Tensor:
        # Where there may be several modes, only an overflow is reason to leave the prediction.
        far = FAR * self.likelihood.signals if self.likelihood.concave else torch.inf
        return first.slope.abs() < far

    def guess(self, to_beat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The theta and pull that the family suggests, and where they beat this objective."""
        centre, spread, _ = self.prior
        information, slope = self.likelihood.guess(centre)
        pull = solve(plus_identity(matmul(information, spread)), slope[..., None])[..., 0]
        theta = centre + matvec(spread, pull)
        with torch.no_grad():
            rival = self.objective(self.likelihood.value(theta), theta, pull)
        return theta, pull, rival.isfinite() & ~(rival <= to_beat)

    def start(self) -> tuple[Tensor, Tensor]:
        """The prediction, or the family's guess where the prediction is far off and worse."""
        centre, pull = self.prior.centre, torch.zeros_like(self.prior.centre)
        if not self.may_guess:
            return centre, pull
        with torch.no_grad():
            point = self.expand(centre)
            near = self.is_near(self.direction(centre, pull, point))
        if known_true(near):
            return centre, pull
        theta, pull, better = self.guess(point.value)
        return select(better & ~near, theta, centre), select(better & ~near, pull, 0.0)

    def is_negligible(self, theta: Tensor, step: Step, last_slope: Tensor) -> Tensor:
        slope, eps = step.slope.detach().abs(), self.likelihood.eps
        small = (slope <= self.tolerance**2) | (step.theta.abs() <= 8 * eps * theta.abs()).all(-1)
        if self.resolvent is not None:
            return small
        return small | ((slope < 1e3 * eps) & (slope >= last_slope))  # Only rounding is left.

    def line_search(
        self, theta: Tensor, pull: Tensor, point: Point, step: Step, active: Tensor
    ) -> tuple[Tensor, Point | None]:
        """Step lengths (zero if none will do), and the new point if it was found on the way."""
        if not self.solver.damped:
            return active.to(theta.dtype), None
        floor = self.objective(point.value, theta, pull) - self.likelihood.rounding(theta, point)

        def accepts(value: Tensor, length: Tensor) -> Tensor:
            along = length[..., None]
            trial = self.objective(value, theta + along * step.theta, pull + along * step.pull)
            return trial.isfinite() & (trial >= floor + self.least_rise * length * step.slope)

        length = active.to(theta.dtype)
        if self.solver.steps is not None:
            if can_read() and known_true(
                accepts(self.likelihood.value(theta + step.theta), length) | ~active
            ):
                return length, None
            # All the lengths at once, along a new leading axis, so that nothing is read back.
            rungs = [torch.full_like(floor, step_length(k)) for k in range(BACKTRACKS_WHEN_FIXED)]
            ladder = torch.stack(rungs)
            values = self.likelihood.value(theta + ladder[..., None] * step.theta)
            return (ladder * (accepts(values, ladder) & active)).amax(0), None
        full = self.expand(theta + step.theta)
        settled = accepts(full.value, length) | ~active
        if known_true(settled):
            return length, full
        for backtrack in range(1, BACKTRACKS):
            length = torch.where(settled, length, step_length(backtrack))
            value = self.likelihood.value(theta + length[..., None] * step.theta)
            settled = settled | accepts(value, length)
            if known_true(settled):
                break
        return length * settled, None

    def learn_curvature(self, step: Step, length: Tensor, fall: Tensor) -> None:
        """The BFGS update, from the `fall` of the gradient along the step."""
        assert self.resolvent is not None
        pull, move = length[..., None] * step.pull, length[..., None] * step.theta
        bend = dot(move, fall)
        usable = bend > 0
        rate = 1 / torch.where(usable, bend, 1.0)[..., None]
        pulled = matvec(self.resolvent, fall)
        moved = matvec(self.prior.spread, pulled)
        along = rate * ((rate * dot(fall, moved)[..., None] + 1) * move - moved)
        change = (
            pull[..., None] * along[..., None, :] - (rate * pulled)[..., None] * move[..., None, :]
        )
        self.resolvent = self.resolvent + select(usable, change, 0.0)

    def is_on_a_kink(self) -> Tensor | bool:
        return self.stiffness is not None and (self.stiffness != 0).flatten(-2).any(-1)

    def rests_on_a_kink(self, theta: Tensor, point: Point, slope: Tensor, last: Tensor) -> Tensor:
        """A step across a kink can lose less than rounding hides, and be taken back by the next."""
        hidden = self.likelihood.rounding(theta, point) / _STRICT_RISE
        is_hidden = slope < hidden
        is_circling = (last < hidden) & (last <= slope) & (slope < 10 * hidden)
        is_circling = is_circling & (self.resolvent is None)
        return is_circling | (
            (is_hidden | (slope <= _TOLERANCE_ON_A_KINK**2)) & self.is_on_a_kink()
        )

    def learn_kinks(self, theta: Tensor, point: Point, step: Step, length: Tensor) -> None:
        """Where the score jumps just ahead, as at a ReLU's kink, take the jump for curvature.

        The next steps then follow the ridge, where Newton's own would cross it for ever.
        """
        is_cut = (length > 0) & (length < 1)
        if known_true(~is_cut):
            return
        share = (4 * length).clamp(max=1)
        rejected = select(is_cut, share[..., None] * step.theta, 0.0)
        is_vain = length * step.slope < 100 * self.likelihood.rounding(theta, point)
        is_vain = is_vain | (length * step.slope.sqrt().clamp(min=1) < _CUT_BY_A_KINK)
        # Over a longer way, a smooth wall would look like a kink.
        is_near = (rejected.abs() < 0.1 * (1 + theta.abs())).all(-1)
        is_cut = is_cut & is_near & (is_vain | self.is_on_a_kink())
        if known_true(~is_cut):
            return
        jump = point.score - self.likelihood.expand(theta + rejected, second=False).score
        if point.curvature is not None:
            jump = jump - matvec(point.curvature, rejected)
        bend = dot(jump, rejected)
        is_kink = is_cut & (bend > share * step.slope / 4) & (bend < 1)
        added = select(is_kink, jump[..., None] * jump[..., None, :] / bend[..., None, None], 0.0)
        self.stiffness = added if self.stiffness is None else self.stiffness + added

    def run(self) -> Mode:
        fixed = self.solver.steps is not None
        if not fixed and not can_read():
            raise ValueError(
                "solver: tracing this model needs a fixed number of steps, such as Newton(steps=6)"
            )
        may_have_kinks = self.likelihood.kind == "custom" and not fixed
        theta, pull = self.start()
        point = self.expand(theta)
        step = self.direction(theta, pull, point)
        stopped = torch.zeros_like(step.slope, dtype=torch.bool)
        last_slope = torch.full_like(step.slope, torch.inf)
        for taken in range((self.solver.steps or self.solver.max_steps) + 1):
            slope, small = step.slope.detach().abs(), self.is_negligible(theta, step, last_slope)
            if may_have_kinks:
                small = small | self.rests_on_a_kink(theta, point, slope, last_slope)
            broken = ~(slope.isfinite() & point.value.isfinite())
            stopped = stopped | broken if fixed else stopped | broken | small
            if taken == (self.solver.steps or self.solver.max_steps) or known_true(stopped):
                break
            if may_have_kinks and taken == _STRICT_FROM:
                self.least_rise = _STRICT_RISE
            with torch.no_grad():
                length, found = self.line_search(theta, pull, point, step, ~stopped)
                if may_have_kinks:
                    self.learn_kinks(theta, point, step, length)
            moving = length > 0
            stopped = stopped if fixed else stopped | ~moving
            gradient = point.score - pull
            theta = theta + select(moving, length[..., None] * step.theta, 0.0)
            pull = pull + select(moving, length[..., None] * step.pull, 0.0)
            if found is None or torch.is_grad_enabled():
                point = self.expand(theta)
            else:
                point = _newer(moving, found, point)
            if self.resolvent is not None:
                self.learn_curvature(step, length, gradient - (point.score - pull))
            last_slope = torch.where(moving, slope, last_slope)
            step = self.direction(theta, pull, point)
        converged = small & ~broken & step.concave
        # The step that was too small to check is still worth taking.
        theta = select(~broken, theta + select(converged, step.theta, 0.0), torch.nan)
        return Mode(theta, pull + select(converged, step.pull, 0.0), converged, self.stiffness)


def _newer(moving: Tensor, new: Point, old: Point) -> Point:
    value, score = select(moving, new.value, old.value), select(moving, new.score, old.score)
    if new.curvature is None or old.curvature is None:
        return Point(value, score, None)
    return Point(value, score, select(moving, new.curvature, old.curvature))


@replaceable
def search(
    likelihood: SmoothLikelihood, prior: Projection, solver: Solver, tolerance: float
) -> Mode:
    """The mode, with NaN for theta where the density is not finite. Autograd sees the steps."""
    return Search(likelihood, prior, solver, tolerance).run()
