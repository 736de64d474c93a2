"""The families' formulas at a point theta, where the signal is offset + rows @ theta."""

import math
from typing import Any, NamedTuple

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.matrices import add, add_product, clear, copy
from torchbellman.engines.fused.tiled.kernels.memory import (
    Matrix,
    Table,
    address_of,
    call_formula,
    call_tilter,
    view,
    zeros,
)
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.models.densities.formulas import FISHER, SECOND, VALUE


class Cursor(NamedTuple):
    """One step of one series, with the `formulas` of its signals.

    It is `normalised` if it has a multinomial block, and `diagonal` if J is. Each signal has
    this many second `shapes`.
    """

    table: Table
    formulas: Any
    b: int
    t: int
    normalised: bool
    diagonal: bool
    shapes: int


@helper
def locate(
    table: Table, formulas: Any, options: KernelOptions, b: int, t: int, m: int, p: int
) -> Cursor:
    diagonal = p <= m and not options.normalised
    return Cursor(table, formulas, b, t, options.normalised, diagonal, options.shapes)


@helper
def at_step(cursor: Cursor, t: int) -> Cursor:
    return Cursor(
        cursor.table,
        cursor.formulas,
        cursor.b,
        t,
        cursor.normalised,
        cursor.diagonal,
        cursor.shapes,
    )


@helper
def _data(cursor: Cursor, i: int, p: int) -> tuple[float, float, int]:
    table, b, t = cursor.table, cursor.b, cursor.t
    y, first = view(table, slots.Y, b, t, p, 1), view(table, slots.FIRST_SHAPE, b, t, p, 1)
    return (
        y[i, 0],
        first[i, 0],
        address_of(view(table, slots.SECOND_SHAPE, b, t, p, cursor.shapes), i, 0),
    )


@helper
def ask(out: Matrix, cursor: Cursor, what: int, signal: Matrix) -> Matrix:
    """A row of `out` for each signal; those of missing observations stay as they are."""
    p = out.shape[0]
    for i in range(p):
        y, first, rest = _data(cursor, i, p)
        if not math.isnan(y):
            call_formula(
                cursor.formulas[i, what], (signal[i, 0], y, first, rest, address_of(out, i, 0))
            )
    return out


@helper
def is_observed(cursor: Cursor, i: int, p: int) -> bool:
    return not math.isnan(view(cursor.table, slots.Y, cursor.b, cursor.t, p, 1)[i, 0])


@helper
def power_of(cursor: Cursor) -> float:
    return view(cursor.table, slots.POWER, cursor.b, 0, 1, 1)[0, 0]


@helper
def _tilt(
    out: Matrix, cursor: Cursor, i: int, p: int, start: float, depth: float, gradients: int
) -> None:
    out[0, slots.DEPTH] = depth
    out[0, slots.EXPONENT] = power_of(cursor) if cursor.table[slots.POWER, slots.WANTED] else 1.0
    (y, first, rest), family = _data(cursor, i, p), address_of(cursor.formulas, i, 0)
    arguments = start, y, first, rest, address_of(out, 0, 0), family, gradients, 2 + cursor.shapes
    call_tilter(cursor.formulas[i, slots.TILTER], arguments)


@helper
def tilt(out: Matrix, cursor: Cursor, i: int, p: int, start: float, depth: float) -> None:
    """Ask the tilter about signal i, for the cavity that the row `out` holds."""
    _tilt(out, cursor, i, p, start, depth, 0)


@helper
def leave_gradients(
    tilted: Matrix, cursor: Cursor, gradients: Table, i: int, p: int, given: Any, depth: float
) -> None:
    """Those of y and the shapes, `given` the cotangents of the log mass, slope and precision."""
    for k in range(3):
        tilted[0, slots.MASS_GRAD + k] = given[k]
    local = view(gradients, slots.Y, cursor.b, cursor.t, p, slots.LOCALS + cursor.shapes - 1)
    local[i, slots.LOCAL_VALUE] = given[0]
    after = address_of(local, i, slots.LOCAL_VALUE + 1)
    _tilt(tilted, cursor, i, p, tilted[0, slots.CENTRE], depth, after)


@helper
def total(terms: Matrix) -> float:
    value = 0.0
    for i in range(terms.shape[0]):
        value += terms[i, VALUE]
    return value


@helper
def column(out: Matrix, scale: float, terms: Matrix, index: int) -> Matrix:
    for i in range(out.shape[0]):
        out[i, 0] = scale * terms[i, index]
    return out


@helper
def chosen_information(out: Matrix, cursor: Cursor, terms: Matrix) -> Matrix:
    weight = view(cursor.table, slots.WEIGHT, cursor.b, cursor.t, out.shape[0], 1)
    for i in range(out.shape[0]):
        out[i, 0] = weight[i, 0] * terms[i, FISHER] - (1 - weight[i, 0]) * terms[i, SECOND]
    return out


@helper
def evaluate(
    terms: Matrix, signal: Matrix, centred: Matrix, cursor: Cursor, rows: Matrix, theta: Matrix
) -> float:
    """Fill in `terms` and `signal` and return the value.

    `centred` is the signal's derivative in theta: `rows`, unless a multinomial block moves it.
    """
    p = signal.shape[0]
    copy(signal, view(cursor.table, slots.OFFSET, cursor.b, cursor.t, p, 1))
    if cursor.diagonal:
        add(signal, 1.0, theta)
    else:
        add_product(signal, 1.0, rows, theta)
    if cursor.normalised:
        normalise(signal, copy(centred, rows), cursor)
    return total(ask(terms, cursor, slots.ASK_TERMS, signal))


@helper
def normalise(signal: Matrix, centred: Matrix, cursor: Cursor) -> None:
    for start in range(signal.shape[0]):
        if cursor.formulas[start, slots.BLOCK_START] == start:
            _normalise(signal, centred, cursor, start, cursor.formulas[start, slots.BLOCK_STOP])


@helper
def _normalise(signal: Matrix, centred: Matrix, cursor: Cursor, start: int, stop: int) -> None:
    p, q = centred.shape
    y = view(cursor.table, slots.Y, cursor.b, cursor.t, p, 1)
    largest, mass, centre = -math.inf, 0.0, zeros(1, q)
    for i in range(start, stop):
        if not math.isnan(y[i, 0]):
            largest = max(largest, signal[i, 0])
    for i in range(start, stop):
        if not math.isnan(y[i, 0]):
            share = math.exp(signal[i, 0] - largest)
            mass += share
            for j in range(q):
                centre[0, j] += share * centred[i, j]
    if mass != 0:
        shift = math.log(
            view(cursor.table, slots.FIRST_SHAPE, cursor.b, cursor.t, p, 1)[start, 0] / mass
        )
        for i in range(start, stop):
            signal[i, 0] = signal[i, 0] - largest + shift
            for j in range(q):
                centred[i, j] -= centre[0, j] / mass


@helper
def normalise_back(
    signal_grad: Matrix, rows_grad: Matrix, cursor: Cursor, terms: Matrix, centred: Matrix
) -> None:
    """Turn cotangents of the shifted signals and centred rows into those of the originals."""
    p, q = centred.shape
    sums = zeros(1, q + 1)
    for start in range(p):
        if cursor.formulas[start, slots.BLOCK_START] != start:
            continue
        stop, mass = cursor.formulas[start, slots.BLOCK_STOP], 0.0
        clear(sums)
        for i in range(start, stop):
            mass += terms[i, FISHER]
            sums[0, q] += signal_grad[i, 0]
            for j in range(q):
                sums[0, j] += rows_grad[i, j]
        for i in range(start, stop):
            share = terms[i, FISHER] / mass if mass > 0 else 0.0
            signal_grad[i, 0] -= share * sums[0, q]
            for j in range(q):
                signal_grad[i, 0] -= share * centred[i, j] * sums[0, j]
                rows_grad[i, j] -= share * sums[0, j]
