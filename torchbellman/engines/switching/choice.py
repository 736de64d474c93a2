"""Which engine runs a model with regimes."""

from torchbellman.engines.fused import engine as fused_plain
from torchbellman.engines.fused import switching as fused
from torchbellman.engines.problem import Keep
from torchbellman.engines.switching.problem import Outputs, SwitchingProblem, run_in_torch
from torchbellman.maths.tracing import is_transformed

# `scan` joins steps in any order, and a collapse cannot be put off like that.
ENGINES = ("auto", "loop", "fused")


def choose(requested: str, problem: SwitchingProblem) -> str:
    if requested == "loop" or is_transformed():
        return "loop"
    obstacle = fused.obstacle(problem)
    if requested == "fused" and obstacle is not None:
        raise ValueError(f'engine: "fused" cannot serve this model, since {obstacle}')
    return "fused" if obstacle is None else "loop"


def run(engine: str, problem: SwitchingProblem, keep: Keep) -> Outputs:
    if engine == "fused":
        found = fused.run(problem, keep)
        failure = found["failure"]
        if not any(fused_plain.may_have_met_a_kink(own, failure) for own in problem.regimes):
            return found
    return run_in_torch(problem)
