"""The forward, backward and smoothing passes, from tensors to tensors."""

import numpy as np
import torch
from torch import Tensor

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.launch import Arrays, Launcher
from torchbellman.engines.fused.tiled.layout import OUTPUTS, Layout
from torchbellman.engines.fused.tiled.options import decode

_ALWAYS_WRITTEN = {slots.MEAN, slots.COV, slots.LOG_LIKELIHOOD, slots.STATUS, slots.FAILURE}


def _zeros(shape: tuple[int, ...]) -> Tensor:
    # NumPy gets large arrays as untouched huge pages, which saves a pass and most page faults.
    return torch.from_numpy(np.zeros(shape))


def _dense(array: Tensor) -> Tensor:
    """Batch and time may have any stride, but each entry must lie in one piece."""
    array = array.resolve_neg()
    if array.ndim != 3 or array.shape[2] == 1 or array.stride(2) == 1:
        return array
    first = array[:1] if array.stride(0) == 0 else array
    return (first[:, :1] if array.stride(1) == 0 else first).contiguous().expand(array.shape)


def _table(tensors: list[Tensor]) -> Arrays:
    return {index: _dense(tensor) for index, tensor in enumerate(tensors)}


def _require_count(tensors: list[Tensor], count: int) -> None:
    if len(tensors) != count:
        raise ValueError(f"expected {count} arrays, got {len(tensors)}")


def _main_pass(layout: Layout) -> str:
    return "means" if layout.is_gaussian else "moments" if layout.options.moments else "bellman"


def forward(
    inputs: list[Tensor], lengths: Tensor | None, blocks: str, encoded: list[float]
) -> list[Tensor]:
    layout = Layout(inputs, blocks, options := decode(encoded))
    _require_count(inputs, slots.INPUTS)
    outputs = [_zeros(shape) for shape in layout.output_shapes()]
    outputs[-1].fill_(-1)
    written = layout.kept() | _ALWAYS_WRITTEN | ({slots.TAPE} if options.moments else set())
    arrays = _table(inputs) | {
        s: array for s, array in zip(OUTPUTS, outputs, strict=True) if s in written
    }
    launcher = Launcher(layout, lengths, arrays, {})
    if layout.is_gaussian:
        launcher.run("covariances", 1 if options.shared_cov else layout.batch)
    launcher.run(_main_pass(layout), layout.batch)
    return outputs


def backward(
    saved: list[Tensor],
    cotangents: list[Tensor],
    given: list[int],
    wanted: list[int],
    lengths: Tensor | None,
    blocks: str,
    encoded: list[float],
) -> list[Tensor]:
    """Gradients of the `wanted` input slots, from the cotangents of the `given` output slots."""
    layout = Layout(saved, blocks, options := decode(encoded))
    _require_count(saved, slots.INPUTS + len(OUTPUTS))
    if not set(given) <= set(OUTPUTS) or not set(wanted) <= set(range(slots.INPUTS)):
        raise ValueError("given and wanted: expected the slots of outputs and of inputs")
    gradients = {slot: _dense(cotangent) for slot, cotangent in zip(given, cotangents, strict=True)}
    gradients |= {slot: _zeros(layout.gradient_shape(slot, saved[slot])) for slot in wanted}
    between = [slots.INFORMATION, slots.TAPE] if layout.is_gaussian else []
    gradients |= {slot: _zeros(saved[slot].shape) for slot in between}
    launcher = Launcher(layout, lengths, _table(saved), gradients)
    launcher.run(f"{_main_pass(layout)}_back", layout.batch, wanted + between)
    if layout.is_gaussian:
        launcher.run("covariances_back", 1 if options.shared_cov else layout.batch, wanted)
    return [gradients[slot] for slot in wanted]


def smooth(tensors: list[Tensor], encoded: list[float]) -> list[Tensor]:
    """From the inputs and the first four outputs, the smoothed means, covariances and lags."""
    layout = Layout(tensors, "", decode(encoded))
    results = (slots.SMOOTHED_MEAN, slots.SMOOTHED_COV, slots.LAG_COV)
    outputs = {slot: _zeros((layout.batch, layout.steps, layout.widths[slot])) for slot in results}
    Launcher(layout, None, _table(tensors) | outputs, {}).run("smoother", layout.batch)
    return list(outputs.values())


def _scratch(layout: Layout, *further: int) -> list[int]:
    rows = [slots.ROWS] if layout.options.normalised else []
    return [slots.CROSS, slots.SEEN, slots.NOTES, *rows, *further]


def _with_rows(given: Arrays) -> Arrays:
    """Sites lie along the design's rows, unless a multinomial's scratch takes their place."""
    arrays = {slot: _dense(array) for slot, array in given.items()}
    return arrays | {slots.ROWS: arrays[slots.DESIGN]}


def solve_path(layout: Layout, spans: Tensor | None, given: Arrays, power: Tensor | None) -> Arrays:
    """The sites, EP's power, the log-likelihood, and as the status the sweeps taken, or zero."""
    found = {slot: _zeros((layout.batch, 1, 1)) for slot in (slots.LOG_LIKELIHOOD, slots.STATUS)}
    found[slots.POWER] = _zeros((layout.batch, 1, 1)) + (
        1 if power is None else power[:, None, None]
    )
    found[slots.SITES] = _zeros((layout.batch, layout.steps, layout.widths[slots.SITES]))
    Launcher(layout, spans, _with_rows(given) | found, {}).run(
        "path", layout.batch, (), _scratch(layout)
    )
    return found


def unfold_path(
    layout: Layout, spans: Tensor | None, given: Arrays, wanted: list[int], weight: Tensor | None
) -> list[Tensor]:
    """A solved path's `wanted` outputs; or with the likelihood's `weight`, gradients of inputs."""
    arrays, gradients = _with_rows(given), {}
    if weight is None:
        arrays |= {s: _zeros((layout.batch, layout.steps, layout.widths[s])) for s in wanted}
    else:
        gradients = {slot: _zeros(layout.gradient_shape(slot, given[slot])) for slot in wanted}
        gradients[slots.LOG_LIKELIHOOD] = weight.resolve_neg().reshape(-1, 1, 1)
    scratch = _scratch(layout, slots.KEPT_COLUMNS, slots.KEPT_COV)
    launcher = Launcher(layout, spans, arrays, gradients)
    launcher.run("path_back", layout.batch, wanted if gradients else (), scratch)
    return [(gradients or arrays)[slot] for slot in wanted]
