"""The reference engine: one step after the other, batched over series."""

from torchbellman.engines import unguarded
from torchbellman.engines.estimates import needs_mode
from torchbellman.engines.problem import Problem, Run, Trace, first_failure, join_traces, stacked
from torchbellman.engines.step import advance
from torchbellman.maths.timeline import single_steps, split_in_time
from torchbellman.models.bound.custom_density import DensityLikelihood


def run(problem: Problem) -> Run:
    problem = problem.blanked()
    trace = unguarded.run(problem) if unguarded.serves(problem) else None
    trace = trace or _guarded(problem)
    return Run(trace, first_failure(trace.status))


def _guarded(problem: Problem) -> Trace:
    mean, cov = problem.start()
    parts = problem.dynamics, problem.likelihood, problem.padding()
    is_custom = isinstance(problem.likelihood, DensityLikelihood)
    needs_time = is_custom or not needs_mode(problem.estimate)
    if needs_time:
        steps = [split_in_time(part, [1] * problem.steps) for part in parts]
    else:
        steps = [single_steps(part, problem.batch, problem.steps) for part in parts]
        mean, cov = mean.squeeze(1), cov.squeeze(1)
    traces: list[Trace] = []
    for dynamics, likelihood, padding in zip(*steps, strict=True):
        traces.append(advance(problem, dynamics, likelihood, (mean, cov), padding)[0])
        mean, cov = traces[-1].mean, traces[-1].cov
    return join_traces(traces) if needs_time else Trace(*stacked(traces))
