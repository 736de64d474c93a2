"""Laplace and EP in lanes where those serve, and in the tiled kernels for the series left over."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchbellman.engines.fused.lanes import whole_path as lanes
from torchbellman.engines.fused.tiled import whole_path as tiled
from torchbellman.engines.fused.tiled.engine import input_tensors, with_tensors
from torchbellman.engines.problem import Path, Problem

serves = tiled.serves


def solve(
    problem: Problem,
    known: tuple[Tensor, Tensor],
    propagate: bool,
    moments: bool,
    in_torch: Callable[[Problem, bool], Path],
) -> Path:
    """`known` splits the initial covariance into a matrix and the root of its vague rest."""
    if moments or not lanes.serves(problem):
        path = tiled.solve(problem, known, propagate, moments, in_torch)
    else:
        path = lanes.solve(problem, propagate, in_torch)
        left = (~path.converged).nonzero()[:, 0]

        def theirs(value: Tensor) -> Tensor:
            return value[left] if len(value) > 1 else value

        if len(left):
            spans = problem.lengths, problem.firsts, problem.power
            lengths, firsts, power = [None if own is None else theirs(own) for own in spans]
            few = with_tensors(problem, list(map(theirs, input_tensors(problem))))
            few = replace(few, batch=len(left), lengths=lengths, firsts=firsts, power=power)
            rest = tiled.solve(
                few, (theirs(known[0]), theirs(known[1])), propagate, False, in_torch
            )
            assert rest.power is not None
            path = Path(
                path.log_likelihood.index_copy(0, left, rest.log_likelihood),
                path.converged.index_copy(0, left, rest.converged),
                power=rest.power.new_ones(problem.batch).index_copy(0, left, rest.power),
            )
    offset = getattr(problem.likelihood, "offset", None)
    if offset is None:
        return path
    return path._replace(log_likelihood=path.log_likelihood + offset.sum(1))
