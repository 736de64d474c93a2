"""The reference engine: one step after the other, batched over series."""

from torchbellman.engines.problem import Problem, Run, Trace, first_failure, join_traces
from torchbellman.engines.step import advance
from torchbellman.maths.timeline import split_in_time


def run(problem: Problem) -> Run:
    mean, cov = problem.start()
    ones = [1] * problem.steps
    traces: list[Trace] = []
    for dynamics, likelihood, padding in zip(
        split_in_time(problem.dynamics, ones),
        split_in_time(problem.likelihood, ones),
        split_in_time(problem.padding(), ones),
        strict=True,
    ):
        traces.append(advance(problem, dynamics, likelihood, (mean, cov), padding)[0])
        mean, cov = traces[-1].mean, traces[-1].cov
    trace = join_traces(traces)
    return Run(trace, first_failure(trace.status))
