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

from torchbellman.engines.fused.tiled.slots import ADDRESS, BATCH_STRIDE, TIME_STRIDE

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


@intrinsic
def address_of(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Of an entry of a matrix of eight-byte numbers that lies row by row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(matrix)(context, builder, args[0])
        place = builder.add(builder.mul(args[1], builder.extract_value(array.shape, 1)), args[2])
        return builder.ptrtoint(builder.gep(array.data, [place]), _LONG)

    assert matrix.layout == "C"
    return types.intp(matrix, types.intp, types.intp), generate


@intrinsic
def row_at(_: Any, address: Any, columns: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = builder.inttoptr(args[0], _DOUBLE.as_pointer())
        return _as_matrix(context, builder, data, _LONG(1), args[1])

    return _MATRIX(types.intp, types.intp), generate


def _caller(signature: Any) -> Any:
    """A function that calls the C function at an address with a tuple of arguments."""

    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, __: Any, args: Any) -> None:
            kind = ir.FunctionType(ir.VoidType(), [*map(context.get_value_type, signature.args)])
            function = builder.inttoptr(args[0], kind.as_pointer())
            builder.call(function, cgutils.unpack_tuple(builder, args[1]))

        return types.void(types.intp, types.Tuple(signature.args)), generate

    return call


# Of s, y and the first shape; then the addresses of the further shapes and of the answers.
_FORMULA_SIGNATURE = types.void(*[types.float64] * 3, types.intp, types.intp)
# A tilter's go on with those of its row in the table of formulas, and of any gradients to be left;
# and with the number of those.
TILTER_SIGNATURE = types.void(*_FORMULA_SIGNATURE.args, *[types.intp] * 3)
call_formula, call_tilter = _caller(_FORMULA_SIGNATURE), _caller(TILTER_SIGNATURE)


@intrinsic
def integer_at(_: Any, address: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(args[0], _LONG.as_pointer()), [args[1]]))

    return types.intp(types.intp, types.intp), generate
