"""Compiles the GPU's kernels without a GPU, and reports their registers and spills by model size.

A thread has at most 255 registers on NVIDIA's GPUs and 512 on AMD's, of four bytes each. What does
not fit is spilled to memory.
"""

import argparse
import re
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchbellman as tb
from benchmarks.common import print_header, print_row
from tests.support.compiled import as_on_a_gpu
from torchbellman.compiler import passes
from torchbellman.compiler.gpu import kernel_text
from torchbellman.compiler.gpu import launch as gpu

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SIZES = ["1,1", "2,2", "4,2", "6,2"]
POINTERS = {
    torch.float64: "*fp64",
    torch.float32: "*fp32",
    torch.int64: "*i64",
    torch.int32: "*i32",
    torch.bool: "*i1",
}


def kernels_of(function):
    """Those that a GPU would run for a call of `function`, which is made on the CPU."""
    found, run = [], passes.Pass.__call__

    def noting(self, given, job, is_common):
        found.extend([] if job.like else [self.kernel])  # Not the check at a first use.
        return run(self, given, job, is_common)

    with mock.patch.object(passes.Pass, "__call__", noting), as_on_a_gpu():
        function()
    return found


def compile_for(kernel, target):
    function = gpu.jitted(kernel_text.text_of(kernel))
    arrays = [POINTERS[array.dtype] for array in (kernel.inputs | kernel.outputs).values()]
    types = ["i32", "i32", *[kind for own in arrays for kind in (own, "i32", "i32")], "constexpr"]
    signature = dict(zip(function.arg_names, types, strict=True))
    source = ASTSource(function, signature, {"LANES": TARGETS[target].warp_size})
    return triton.compile(source, target=TARGETS[target], options=gpu.OPTIONS)


def registers_and_spills(compiled):
    """For each thread; spills are in bytes."""
    if "amdgcn" in compiled.asm:
        text, names = (
            compiled.asm["amdgcn"],
            (r"\.vgpr_count: +", r"\.private_segment_fixed_size: +"),
        )
    else:
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "kernel.cubin").write_bytes(compiled.asm["cubin"])
            text, names = (
                subprocess.check_output([tool, "-res-usage", path], text=True),
                ("REG:", "STACK:"),
            )
    return [int(re.search(name + r"(\d+)", text)[1]) for name in names]


def loss_and_gradient(states, signals, **options):
    transition = tb.LinearTransition(0.5 * torch.eye(states), torch.eye(states) / 10)
    layer = tb.BellmanFilterLayer(transition, tb.Poisson(torch.ones(signals, states) / states))
    return lambda: layer.log_likelihood(torch.ones(2, 2, signals), **options).sum().backward()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES, help="states,signals")
    print_header("Poisson: states, signals", "Pass", *TARGETS, "Seconds for sm_80")
    for sizes in parser.parse_args().sizes:
        with mock.patch.dict(sizes.LARGEST, cuda=sizes.LARGEST["cpu"]):
            kernels = kernels_of(loss_and_gradient(*map(int, sizes.split(","))))
        for name, kernel in zip(("forward", "backward"), kernels, strict=True):
            cells, times = [], []
            for target in TARGETS:
                start = time.perf_counter()
                cells.append("{}, {:,}".format(*registers_and_spills(compile_for(kernel, target))))
                times.append(time.perf_counter() - start)
            print_row(sizes.replace(",", ", "), name, *cells, f"{times[0]:.0f}")


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict("os.environ", TRITON_CACHE_DIR=cache),
    ):
        main()
