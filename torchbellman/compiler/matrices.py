"""Linear algebra on small arrays of nodes, with no branches."""

import math
from collections.abc import Container, Sequence
from functools import reduce
from typing import Any

import numpy as np

from torchbellman.compiler import graph
from torchbellman.compiler.functions import log, sign, sqrt
from torchbellman.compiler.graph import Node, Nodes, as_array, constant, elementwise, select

# A product of more terms than this is no small model's.
_MOST_TERMS = 200_000


def total(terms: Sequence[Any]) -> Node:
    """Long sums go in halves, which do not wait for each other."""
    if len(terms) > 8:
        return total(terms[: len(terms) // 2]) + total(terms[len(terms) // 2 :])
    return reduce(graph.add, terms, constant(0.0))


def product(left: Nodes, right: Nodes) -> Nodes:
    if left.size * right.shape[1] > _MOST_TERMS:
        raise graph.UntraceableError("it is too large to unroll")
    if len(left) * right.shape[1] < 8:
        sums = [total(list(map(graph.multiply, row, column))) for row in left for column in right.T]
        return as_array(sums, (len(left), right.shape[1]))
    # One term of every sum at a time, so that the sums can stay in registers.
    return reduce(np.add, map(np.multiply.outer, left.T, right), zeros(len(left), right.shape[1]))


def zeros(*shape: int) -> Nodes:
    return np.full(shape, constant(0.0))


def identity(size: int) -> Nodes:
    return as_array(np.eye(size).flat, (size, size))


def mirrored(matrix: Nodes) -> Nodes:
    """The lower triangle on both sides."""
    return np.where(np.tri(matrix.shape[-1], dtype=bool), matrix, matrix.swapaxes(-1, -2))


def is_symmetric(matrix: Nodes) -> bool:
    return all(a is b for a, b in zip(matrix.flat, matrix.T.flat, strict=True))


def solve(matrix: Nodes, right: Nodes, pivoting: bool = True) -> tuple[Nodes, list[Node]]:
    """The solution, and factors of the determinant."""
    size = len(matrix)
    if size == 2:
        (a, b), (c, d) = matrix
        determinant = a * d - b * c
        inverse = as_array([d, -b, -c, a], (2, 2)) * (1 / determinant)
        return product(inverse, right), [determinant]
    rows, factors = [list(row) for row in np.concatenate([matrix, right], 1)], []
    for k, pivot in enumerate(rows):
        parity = constant(1.0)
        for row in rows[k + 1 :] if pivoting else ():
            swap = abs(row[k]) > abs(pivot[k])
            parity = select(swap, -parity, parity)
            for j in range(k, len(row)):
                pivot[j], row[j] = select(swap, row[j], pivot[j]), select(swap, pivot[j], row[j])
        factors.append(pivot[k] * parity)
        for row in rows[k + 1 :]:
            share = row[k] * (1 / pivot[k])
            row[k + 1 :] = [
                v - share * w for v, w in zip(row[k + 1 :], pivot[k + 1 :], strict=True)
            ]
    table = as_array([v for row in rows for v in row], (size, -1))
    return substitute(table[:, :size], table[:, size:], upper=True), factors


def substitute(triangle: Nodes, right: Nodes, upper: bool, unit: bool = False) -> Nodes:
    if upper:
        return substitute(triangle[::-1, ::-1], right[::-1], False, unit)[::-1]
    solution = right.copy()
    for i, row in enumerate(triangle):
        for j in range(i):
            solution[i] = solution[i] - solution[j] * row[j]
        solution[i] = solution[i] * (1.0 if unit else 1 / row[i])
    return solution


def log_determinant(factors: list[Node]) -> tuple[Node, Node]:
    """Its sign and the log of its size. Three factors at a time stay in range."""
    groups = [math.prod(factors[k : k + 3], start=constant(1.0)) for k in range(0, len(factors), 3)]
    return math.prod(map(sign, groups), start=constant(1.0)), total([log(abs(v)) for v in groups])


def cholesky(matrix: Nodes) -> tuple[Nodes, Node]:
    """The lower factor, and whether there is one."""
    rest, root, is_positive = matrix.copy(), identity(len(matrix)), constant(True)
    for k in range(len(rest)):
        pivot, column = rest[k, k], rest[k + 1 :, k]
        is_positive, root[k, k] = is_positive & (pivot > 0), sqrt(pivot)
        root[k + 1 :, k] = column * (1 / root[k, k])
        rest[k + 1 :, k + 1 :] -= (column * (1 / pivot))[:, None] * column
    return root, is_positive


def inverse_and_log_det(matrix: Nodes) -> tuple[Nodes, Node]:
    """Both with first derivatives only, which then need no pass through the elimination.

    A symmetric `matrix` must be positive definite.
    """
    held, is_plain = elementwise(graph.detached, matrix), is_symmetric(matrix)
    inverse, factors = solve(held, identity(len(held)), pivoting=not is_plain)
    shape = mirrored if is_plain else np.asarray
    inverse, change = shape(inverse), matrix - held
    log_det = log_determinant(factors)[1] + total(list((inverse.T * change).flat))
    return shape(inverse - product(product(inverse, change), inverse)), log_det


def _sum_of_powers(matrix: Nodes, noise: Nodes, rounds: int, pull_back: Any) -> Nodes:
    size = len(matrix)

    def double(carried: list[Node]) -> tuple[list[Any], Node]:
        count, (power, cov) = carried[0], as_array(carried[1:], (2, size, size))
        cov = mirrored(cov + product(product(power, mirrored(cov)), power.T))
        is_felt = total([abs(entry) for entry in power.flat]) > 1e-9
        return [count + 1, *product(power, power).flat, *cov.flat], is_felt & (count < rounds)

    found = graph.repeat([1.0, *matrix.flat, *noise.flat], double, pull_back)
    return as_array(found[1:], (2, size, size))


def high_power(matrix: Nodes, doublings: int) -> Nodes:
    """`matrix` to the 2^`doublings`, or an earlier power that has died out."""
    return _sum_of_powers(matrix, zeros(*matrix.shape), doublings, None)[0]


def lyapunov(matrix: Nodes, noise: Nodes, doublings: int) -> Nodes:
    """The P with P = T P T' + `noise`."""
    size = len(matrix)

    def pull_back(loop: Node, given: list[Node], _: Container[Node]) -> list[tuple[Node, Node]]:
        first = graph.parts_of_loop(loop)[1][1:]
        transition, shock = as_array(first, (2, size, size))
        cotangent = as_array(given[1:], (2, size, size))[1]
        adjoint = lyapunov(transition.T, (cotangent + cotangent.T) / 2, doublings)
        in_matrix = product(product(adjoint, transition), lyapunov(transition, shock, doublings))
        return list(zip(first, [*(2 * in_matrix).flat, *adjoint.flat], strict=True))

    return mirrored(_sum_of_powers(matrix, noise, doublings, pull_back)[1])
