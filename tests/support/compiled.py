"""Plain functions through the compiler, and the layer through the GPU's kernels."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch

from torchbellman.compiler import passes
from torchbellman.compiler.graph import SERIES, TIME
from torchbellman.compiler.program import Program
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing import block_operators, recording, unrolling
from torchbellman.engines.fused import filtering, programs, sizes, smoothing
from torchbellman.inference import compiled_call


def in_a_kernel(function, x, then=lambda nodes, sources: nodes):
    """`function` of `x`, shaped (batch, time, entries), by way of its trace.

    `then` makes other nodes of its results and of the entries of `x`.
    """
    probes = {"x": recording.probe(x).requires_grad_(x.requires_grad)}
    expression, leaves = recording.trace(lambda given: [function(given["x"])], probes)
    tensors = {"x": x, **leaves}
    arrays = {name: passes.array_of(leaf, "") for name, leaf in leaves.items()}
    arrays["x"] = passes.array_of(x)._replace(scope=SERIES | TIME)

    def build():
        with unrolling.unrolling():
            given = {k: unrolling.lifted(programs.symbols(k, array)) for k, array in arrays.items()}
            nodes = unrolling.nodes_of(expression(given, given["x"])[0])[0, 0, ...]
            nodes = then(nodes, list(unrolling.nodes_of(given["x"]).flat))
        return Program([Recursion(each={"value": (nodes, nodes)})], arrays)

    return unrolling.apart(build)(tensors, passes.Job(*x.shape[:2], x.device, None))["value"]


@contextmanager
def as_on_a_gpu(backend=None):
    """CPU tensors take the path of a GPU's, with this backend in the place of the CPU's."""
    with (
        mock.patch.dict(passes.BACKENDS, {"cpu": backend} if backend else {}),
        mock.patch.dict(sizes.LARGEST, cpu=sizes.LARGEST["cuda"]),
        mock.patch.object(sizes, "has_blocks", return_value=False),
        mock.patch.object(compiled_call, "is_usual", return_value=False),
        mock.patch.object(filtering, "gaps_in", return_value=None),
        mock.patch.multiple(smoothing, gaps_in=lambda y: None, split=lambda step: [step]),
        mock.patch.multiple(programs, _programs=type(programs._programs)(), _STRUCTURED=()),
    ):
        yield torch.device("cpu")


@contextmanager
def tracing_anew():
    """No kernel is taken from before, or left for afterwards."""
    memos = recording._histories, recording._traced, programs._programs, compiled_call._plans
    with ExitStack() as stack:
        for memo in memos:
            stack.enter_context(mock.patch.object(memo, "kept", {}))
        yield


@contextmanager
def in_blocks():
    """Even the smallest vectors and matrices are kept in memory, as large ones are."""
    with (
        mock.patch.dict(sizes.LARGEST, cpu=(0, 0)),
        mock.patch.object(sizes, "SMALL", (0, 0)),
        mock.patch.object(block_operators, "LARGEST_UNROLLED", 1),
        mock.patch.object(compiled_call, "is_usual", return_value=False),
    ):
        yield
