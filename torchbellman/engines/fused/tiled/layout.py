"""The shape of every array that a kernel touches. Arrays are (batch or 1, time or 1, entries)."""

import torch
from torch import Tensor

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.problem import Keep
from torchbellman.models.bound.built_in_family import Blocks

OUTPUTS = tuple(range(slots.MEAN, slots.FAILURE + 1))


def encode_blocks(blocks: Blocks) -> str:
    return " ".join([f"{name}:{width}" for name, width in blocks])


class Layout:
    """Sizes read off a list of inputs. No `blocks` means Gaussian, or the smoother's evidence."""

    def __init__(self, inputs: list[Tensor], blocks: str, options: KernelOptions) -> None:
        if len(inputs) < slots.INPUTS or any(value.ndim != 3 for value in inputs):
            raise ValueError(f"inputs: expected {slots.INPUTS} arrays of three axes")
        self.batch, self.steps, self.signals = inputs[slots.Y].shape
        self.states = inputs[slots.INITIAL_MEAN].shape[2]
        pairs = [block.split(":") for block in blocks.split()]
        self.blocks = [(name, int(width)) for name, width in pairs]
        self.is_gaussian = not self.blocks
        m, p = self.states, self.signals
        if self.blocks and (
            sum(w for _, w in self.blocks) != p or min(w for _, w in self.blocks) < 1
        ):
            raise ValueError(f"blocks: expected {p} signals in all, got {blocks!r}")
        q = p if self.is_gaussian else min(m, p)
        squares = (slots.MATRIX, slots.NOISE, slots.INITIAL_COV, slots.COV, slots.PREDICTED_COV)
        vectors = (slots.INTERCEPT, slots.INITIAL_MEAN, slots.MEAN, slots.PREDICTED_MEAN)
        self.options, d = options, options.directions
        tape = p * slots.TILTED_WIDTH if options.moments else q
        self.widths = {
            **dict.fromkeys((*squares, slots.SMOOTHED_COV, slots.LAG_COV), m * m),
            **dict.fromkeys((*vectors, slots.SMOOTHED_MEAN), m),
            **dict.fromkeys((slots.OFFSET, slots.Y, slots.WEIGHT), p),
            slots.SECOND_SHAPE: p * options.shapes,
            **dict.fromkeys((slots.LOG_LIKELIHOOD, slots.STATUS, slots.FAILURE, slots.POWER), 1),
            slots.DESIGN: p * m,
            slots.FIRST_SHAPE: p * p if self.is_gaussian else p,
            slots.PULL: q,
            slots.INFORMATION: q * q,
            slots.TAPE: p * m + 1 if self.is_gaussian else tape,
            slots.ROOT: m * d,
            slots.SITES: p * slots.SITE_WIDTH,
            slots.CROSS: p * m,
            slots.SEEN: p * (d + 2),
            slots.NOTES: p * slots.NOTE_WIDTH,
            slots.ROWS: p * m,
            slots.KEPT_COLUMNS: m * (d + 2),
            slots.KEPT_COV: m * m,
        }

    @property
    def widest(self) -> int:
        return max(*self.widths.values(), self.gradient_width(slots.Y))

    def gradient_width(self, slot: int) -> int:
        """A family's y and shapes get their gradients from torch, through the locals left at Y."""
        count = slots.LOCALS + (self.options.shapes - 1) * self.options.moments
        return self.widths[slot] * (count if slot == slots.Y and self.blocks else 1)

    def check(self, slot: int, array: Tensor, gradient: bool) -> None:
        width = self.gradient_width(slot) if gradient else self.widths[slot]
        shape = array.shape
        if (
            len(shape) != 3
            or shape[0] not in (1, self.batch)
            or shape[1] not in (1, self.steps)
            or shape[2] != width
            or (width > 1 and array.stride(2) != 1)
            or array.dtype != torch.float64
            or not array.is_cpu
        ):
            raise ValueError(
                f"kernel array {slot}: expected float64 on the CPU, shaped ({self.batch} or 1, "
                f"{self.steps} or 1, {width}), got {array.dtype} {tuple(shape)} on {array.device}"
            )

    def kept(self) -> set[int]:
        """The outputs that are stored for every step."""
        options = self.options
        kept = {slots.INFORMATION, slots.TAPE} if self.is_gaussian else set()
        if options.for_gradients:
            kept |= {slots.MEAN, slots.COV, slots.TAPE} | (
                {slots.PULL} if self.is_gaussian else set()
            )
        if options.keep >= Keep.MOMENTS:
            kept |= set(range(slots.MEAN, slots.STATUS + 1))
        if options.keep >= Keep.EVIDENCE:
            kept |= {slots.PULL, slots.INFORMATION}
        return kept

    def output_shapes(self) -> list[tuple[int, int, int]]:
        kept, options = self.kept(), self.options
        shared = (
            (slots.COV, slots.PREDICTED_COV, slots.INFORMATION, slots.TAPE)
            if options.shared_cov
            else ()
        )
        return [
            (
                1 if slot in shared else self.batch,
                self.steps if slot in kept else 1,
                self.widths[slot],
            )
            for slot in OUTPUTS
        ]

    def gradient_shape(self, slot: int, array: Tensor) -> tuple[int, int, int]:
        return array.shape[0], array.shape[1], self.gradient_width(slot)
