"""Matrices on the stack and views into the caller's arrays.

Neither is reference counted, and when sizes are known at compile time LLVM keeps small ones in
registers. Stack memory is released when a function returns, so the body of any long loop is a
function of its own.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from torchbellman.engines.fused.slots import ADDRESS, BATCH_STRIDE, TIME_STRIDE

Matrix = Any  # A two-dimensional float64 array; vectors are columns.
Table = Any  # See `slots`.
Span = tuple[int, int]  # A series' first step, and the one after its last.

_MATRIX = types.Array(types.float64, 2, "C")
intrinsic: Any = extending.intrinsic  # Its type hints count the typing context as an argument.
_SMALL = 72
_DOUBLE, _LONG = ir.DoubleType(), ir.IntType(64)


def _as_matrix(context: Any, builder: Any, data: Any, rows: Any, columns: Any) -> Any:
    array = context.make_array(_MATRIX)(context, builder)
    strides = [builder.mul(columns, _LONG(8)), _LONG(8)]
    populate_array(array, data, [rows, columns], strides, _LONG(8), meminfo=None)
    return array._getvalue()


@intrinsic
def zeros(_: Any, rows: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = builder.mul(*args)
        # LLVM moves a block into registers only if its size is fixed from the start.
        small, before = cgutils.alloca_once(builder, _DOUBLE, size=_SMALL), builder.block
        with builder.if_then(builder.icmp_signed(">", count, _LONG(_SMALL))):
            large, inside = builder.alloca(_DOUBLE, size=count), builder.block
        data = builder.phi(small.type)
        data.add_incoming(small, before)
        data.add_incoming(large, inside)
        cgutils.memset(builder, data, builder.mul(count, _LONG(8)), 0)
        return _as_matrix(context, builder, data, *args)

    return _MATRIX(types.intp, types.intp), generate


def uncleared(rows: int, columns: int) -> Any:
    """A function that gives a matrix of this fixed size, with whatever the stack held."""

    @intrinsic
    def allocate(_: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            with builder.goto_entry_block():
                data = builder.alloca(_DOUBLE, size=rows * columns)
            return _as_matrix(context, builder, data, _LONG(rows), _LONG(columns))

        return _MATRIX(), generate

    return allocate


@intrinsic
def entries(_: Any, matrix: Any) -> Any:
    """All entries as one column, in the order in which they lie."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(matrix)(context, builder, args[0])
        return _as_matrix(context, builder, array.data, array.nitems, _LONG(1))

    return _MATRIX(matrix), generate


@intrinsic
def row(_: Any, matrix: Any, index: Any) -> Any:
    """One row of a matrix that lies row by row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(matrix)(context, builder, args[0])
        columns = builder.extract_value(array.shape, 1)
        data = builder.gep(array.data, [builder.mul(args[1], columns)])
        return _as_matrix(context, builder, data, _LONG(1), columns)

    assert matrix.layout == "C"
    return _MATRIX(matrix, types.intp), generate


@intrinsic
def view(_: Any, table: Any, slot: Any, series: Any, step: Any, rows: Any, columns: Any) -> Any:
    """The entry of an array for one series and step."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = context.make_array(table)(context, builder, args[0]).data
        first = builder.mul(args[1], _LONG(4))
        address, batch, time = [
            builder.load(builder.gep(words, [builder.add(first, _LONG(column))]))
            for column in (ADDRESS, BATCH_STRIDE, TIME_STRIDE)
        ]
        # The table never changes during a kernel, so these loads may leave the loops.
        for word in (address, batch, time):
            word.set_metadata("invariant.load", builder.module.add_metadata([]))
        offset = builder.add(builder.mul(args[2], batch), builder.mul(args[3], time))
        data = builder.inttoptr(builder.add(address, offset), _DOUBLE.as_pointer())
        return _as_matrix(context, builder, data, args[4], args[5])

    return _MATRIX(table, *[types.intp] * 5), generate


FORMULA_SIGNATURE = types.void(types.intp, *[types.float64] * 4, types.CPointer(types.float64))


@intrinsic
def call_formula(
    _: Any, address: Any, ask: Any, s: Any, y: Any, a: Any, b: Any, out: Any, index: Any
) -> Any:
    """Call the compiled formula at `address`, which writes its answer to a row of `out`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array = context.make_array(out)(context, builder, args[6])
        columns = builder.extract_value(array.shape, 1)
        start = builder.gep(array.data, [builder.mul(args[7], columns)])
        kind = ir.FunctionType(ir.VoidType(), [_LONG, *[_DOUBLE] * 4, _DOUBLE.as_pointer()])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*args[1:6], start])

    return types.void(types.intp, types.intp, *[types.float64] * 4, out, types.intp), generate
