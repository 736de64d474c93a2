"""Plain functions through the compiler, and the layer through the GPU's kernels."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch

from torchbellman.compiler import passes
from torchbellman.compiler.graph import SERIES, TIME
from torchbellman.compiler.program import Program
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing import recording, unrolling
from torchbellman.engines.fused import engine
from torchbellman.engines.fused.lanes import engine as lanes
from torchbellman.engines.fused.tiled import first_use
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
            given = {k: unrolling.lifted(lanes.symbols(k, array)) for k, array in arrays.items()}
            nodes = unrolling.nodes_of(expression(given, given["x"])[0])[0, 0, ...]
            nodes = then(nodes, list(unrolling.nodes_of(given["x"]).flat))
        return Program([Recursion(each={"value": (nodes, nodes)})], arrays)

    return unrolling.apart(build)(tensors, passes.Job(*x.shape[:2], x.device, None))["value"]


@contextmanager
def as_on_a_gpu(backend=None):
    """CPU tensors take the path of a GPU's, with this backend in the place of the CPU's."""
    with (
        mock.patch.dict(passes.BACKENDS, {"cpu": backend} if backend else {}),
        mock.patch.dict(engine.LARGEST, cpu=engine.LARGEST["cuda"]),
        mock.patch.object(engine, "_tiled_obstacle", return_value=""),
        mock.patch.object(compiled_call, "_run", return_value=None),
        mock.patch.multiple(
            lanes, gaps_in=lambda y: None, split=lambda step: [step], _STRUCTURE=()
        ),
        mock.patch.object(lanes, "_programs", type(lanes._programs)()),
    ):
        yield torch.device("cpu")


@contextmanager
def tracing_anew():
    """No kernel is taken from before, or left for afterwards."""
    memos = recording._histories, recording._traced, lanes._programs, compiled_call._plans
    with ExitStack() as stack:
        for memo in memos:
            stack.enter_context(mock.patch.object(memo, "kept", {}))
        stack.enter_context(mock.patch.object(first_use, "_passed", set()))
        yield


@contextmanager
def without_lanes():
    """The tiled kernels serve small models too."""
    with (
        mock.patch.dict(engine.LARGEST, cpu=(0, 0)),
        mock.patch.object(compiled_call, "_run", return_value=None),
    ):
        yield
