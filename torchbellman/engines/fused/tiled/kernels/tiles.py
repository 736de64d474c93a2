"""Matrix products in tiles that fit the vector registers, which LLVM does not find by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchbellman.engines.fused.tiled.kernels.memory import Matrix, intrinsic
from torchbellman.engines.fused.tiled.kernels.pipeline import helper

PANEL = 4
_FUSE = ("contract",)


def _tile(height: int, width: int) -> Any:
    """Adds scale left[:, :inner] @ right[:inner] to the tile of `out` that starts at (i, j)."""
    vector, lane = ir.VectorType(ir.DoubleType(), width), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _, scale, _, _, i, j, inner = args

        def pointer(which: int, row: Any, column: Any) -> Any:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, args[which])
            return cgutils.get_item_pointer(context, builder, kind, array, [row, column])

        def gather(values: list[Any]) -> Any:
            packed = vector(None)
            for index, value in enumerate(values):
                packed = builder.insert_element(packed, value, lane(index))
            return packed

        def load_row(which: int, row: Any) -> Any:
            if signature.args[which].layout == "C":
                return builder.load(
                    builder.bitcast(pointer(which, row, j), vector.as_pointer()), align=8
                )
            return gather(
                [builder.load(pointer(which, row, builder.add(j, j.type(n)))) for n in range(width)]
            )

        def multiply_add(total: Any, factor: Any, row: Any) -> Any:
            return builder.fadd(
                total, builder.fmul(gather([factor] * width), row, flags=_FUSE), flags=_FUSE
            )

        rows = [builder.add(i, i.type(n)) for n in range(height)]
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
        with cgutils.for_range(builder, inner) as loop:
            right = load_row(3, loop.index)
            for row, total in zip(rows, sums, strict=True):
                factor = builder.load(pointer(2, row, loop.index))
                builder.store(multiply_add(builder.load(total), factor, right), total)
        for row, total in zip(rows, sums, strict=True):
            target = builder.bitcast(pointer(0, row, j), vector.as_pointer())
            builder.store(
                multiply_add(builder.load(target, align=8), scale, builder.load(total)),
                target,
                align=8,
            )

    @intrinsic
    def tile(
        _: Any, out: Any, scale: Any, left: Any, right: Any, i: Any, j: Any, inner: Any
    ) -> Any:
        assert out.layout == "C"
        return types.void(out, types.float64, left, right, *[types.intp] * 3), generate

    return tile


def _strip(height: int) -> Any:
    wide, half, pair, single = [_tile(height, width) for width in (8, 4, 2, 1)]

    def strip(
        out: Matrix, scale: float, left: Matrix, right: Matrix, i: int, start: int, inner: int
    ) -> None:
        columns = out.shape[1] - start
        for tile in range(columns >> 3):
            wide(out, scale, left, right, i, start + 8 * tile, inner)
        if columns & 4:
            half(out, scale, left, right, i, start + (columns & ~7), inner)
        if columns & 2:
            pair(out, scale, left, right, i, start + (columns & ~3), inner)
        if columns & 1:
            single(out, scale, left, right, i, start + columns - 1, inner)

    strip.__qualname__ = f"strip_{height}"
    return helper(strip)


# For one row or a panel of rows from `i`, the columns from `start` on.
add_row, add_panel = _strip(1), _strip(PANEL)
