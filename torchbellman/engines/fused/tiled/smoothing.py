"""The compiled smoother. Its gradient comes from the associative one, when it is asked for."""

from typing import Any

import torch
from torch import Tensor

from torchbellman.engines.fused.tiled.loading import PASSES
from torchbellman.engines.fused.tiled.options import KernelOptions, encode
from torchbellman.engines.problem import Problem, Trace, evidence_of
from torchbellman.maths.associative import smooth_linear
from torchbellman.maths.derivatives import through_reference
from torchbellman.maths.evidence import Evidence
from torchbellman.maths.linalg import identity


class _Smoother(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, noisy: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.noisy = noisy
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        matrix, noise, initial_cov, loading, evidence, target, *moments = tensors
        # The mean and the target stand in for slots of their widths that are not read.
        mean, size = moments[0], matrix.shape[-1]
        inputs = [
            matrix,
            mean,
            noise,
            mean,
            initial_cov,
            loading,
            target,
            target,
            evidence,
            target,
            target,
        ]
        flat = [tensor.flatten(2) for tensor in (*inputs, *moments)]
        mean, cov, lag = PASSES.load().smooth(flat, encode(KernelOptions(noisy=noisy)))
        return mean, cov.unflatten(2, (size, size)), lag.unflatten(2, (size, size))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        def reference(tensors: list[Tensor]) -> tuple[Tensor, ...]:
            matrix, noise, initial_cov, loading, seen, target, mean, cov, ahead, spread = tensors
            evidence = Evidence(loading, seen, target, ctx.noisy)
            return smooth_linear(matrix, noise, evidence, (ahead, spread), (mean, cov), initial_cov)

        return None, *through_reference(reference, ctx.saved_tensors, cotangents)


def smooth(
    problem: Problem, matrix: Tensor, noise: Tensor, trace: Trace
) -> tuple[Tensor, Tensor, Tensor]:
    evidence = evidence_of(problem.likelihood, trace)
    loading = (
        identity(matrix.shape[-1], matrix)[None, None]
        if evidence.loading is None
        else evidence.loading
    )
    seen = loading, evidence.matrix, evidence.target
    return _Smoother.apply(evidence.noisy, matrix, noise, problem.cov, *seen, *trace[:4])
