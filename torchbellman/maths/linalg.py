"""Batched linear algebra that never raises or synchronises, with short cuts for size one."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbellman.maths.tracing import known_true, replaceable

# cuSOLVER's batched eigensolver fails on large batches, and its workspace grows with them.
_MOST_DECOMPOSED = 2**12
# From this size, a pass over a matrix costs more than starting an operation does.
LARGE = 64


def matmul(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[-1] == 1:
        return left * right
    if left.ndim == 3 == right.ndim and left.shape[0] == right.shape[0]:
        return torch.bmm(left, right)  # `@` would add five operations to the backward pass.
    return left @ right


def minus_product(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    if left.shape[-1] == 1 and matrix.shape[-1] >= LARGE:
        return torch.addcmul(matrix, left, right, value=-1)
    return matrix - matmul(left, right)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return matmul(matrix, vector.unsqueeze(-1)).squeeze(-1)


def matvec_each(matrix: Tensor, draws: Tensor) -> Tensor:
    """`matvec` for each entry of a first axis of `draws`, with no copy of `matrix` for each."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] * draws
    if all(size == 1 for size in matrix.shape[:-2]):
        return draws @ matrix.flatten(0, -2).mT
    return (draws.movedim(0, -2) @ matrix.mT).movedim(-2, 0)


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def identity_like(matrix: Tensor) -> Tensor:
    return identity(matrix.shape[-1], matrix)


@replaceable
def symmetrise(matrix: Tensor) -> Tensor:
    return matrix if matrix.shape[-1] == 1 else (matrix + matrix.mT) / 2


@replaceable
def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """`outer @ inner @ outer'`, exactly symmetric."""
    return symmetrise(matmul(matmul(outer, inner), outer.mT))


def scaled_sandwich(scale: Tensor, inner: Tensor, added: Tensor) -> Tensor:
    """`sandwich` with the diagonal matrix of `scale`, plus `added`."""
    return torch.addcmul(added, scale.unsqueeze(-1) * scale.unsqueeze(-2), inner)


@replaceable
def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """`rows`' diag(`weights`) `rows`."""
    return matmul(rows.mT, weights[..., None] * rows)


def _by_lu(function: Callable[..., Tensor], matrix: Tensor, *others: Tensor) -> Tensor:
    """`function` of a batch of matrices, which it factorises.

    After `torch.set_num_threads`, MKL never returns from a batch of size 150 or more. So large
    matrices go one at a time, which costs little beside their own work.
    """
    is_large = matrix.shape[-1] >= 128 and matrix.is_cpu and not torch.compiler.is_compiling()
    if not (is_large and matrix.shape[:-2].numel() > 1):
        return function(matrix, *others)
    batch = torch.broadcast_shapes(*[tensor.shape[:-2] for tensor in (matrix, *others)])
    flat = [tensor.expand(*batch, -1, -1).flatten(0, -3) for tensor in (matrix, *others)]
    return torch.stack([function(*each) for each in zip(*flat, strict=True)]).unflatten(0, batch)


@replaceable
def inverse(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix.reciprocal()
    return _by_lu(lambda each: torch.linalg.inv_ex(each).inverse, matrix)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix^-1 @ right`, for arguments with the same number of axes."""
    if matrix.shape[-1] == 1:
        return right / matrix
    if torch.compiler.is_compiling():
        return torch.linalg.lu_solve(*_factorised(matrix), right)
    return _by_lu(lambda *each: torch.linalg.solve_ex(*each).result, matrix, right)


def solve_lower(root: Tensor, right: Tensor) -> Tensor:
    """`root^-1 @ right`, for a lower triangular `root`."""
    if root.shape[-1] == 1:
        return right / root
    return torch.linalg.solve_triangular(root, right, upper=False)


@replaceable
def log_det(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix[..., 0, 0].abs().log()
    if torch.compiler.is_compiling():
        return diagonal(_factorised(matrix)[0]).abs().log().sum(-1)
    return _by_lu(lambda each: torch.linalg.slogdet(each).logabsdet, matrix)


def _factorised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """For compiled code: in torch 2.8, Inductor gives `solve` a wrong gradient."""
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    return factors, pivots


def plus_identity(matrix: Tensor) -> Tensor:
    return matrix + (1.0 if matrix.shape[-1] == 1 else identity_like(matrix))


@replaceable
def square_root(cov: Tensor, least: float | None = None) -> Tensor:
    """A lower triangular L with L L' = `cov`; a singular `cov` gives zero columns.

    A pivot counts as zero below the share `least` of its diagonal entry.
    """
    floor = (least or 16 * torch.finfo(cov.dtype).eps) * diagonal(cov).detach().abs()
    rows = torch.arange(cov.shape[-1], device=cov.device)
    columns = []
    for index in range(cov.shape[-1]):
        pivot = cov[..., index, index, None]
        live = pivot > floor[..., index, None]
        column = cov[..., index] * torch.where(live, pivot, 1.0).rsqrt() * (live & (rows >= index))
        cov = cov - column[..., None] * column[..., None, :]
        columns.append(column)
    return torch.stack(columns, -1)


def padded_root(cov: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky's factor, with the variances raised just enough for a singular `cov` to have one.

    Also where that has worked. It is far quicker than `square_root` on large matrices.
    """
    eps, variances = torch.finfo(cov.dtype).eps, diagonal(cov).detach().abs()
    floor = eps * variances.amax(-1, keepdim=True) + torch.finfo(cov.dtype).tiny ** 0.5
    return cholesky(
        torch.addcmul(cov, identity_like(cov), eps**0.75 * (variances + floor)[..., None])
    )


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor, which is the identity where there is none; and where there is one."""
    if matrix.shape[-1] == 1:
        exists = (matrix[..., 0, 0] > 0) & matrix[..., 0, 0].isfinite()
        return select(exists, matrix, 1.0).sqrt(), exists
    root, fault = torch.linalg.cholesky_ex(matrix)
    exists = (fault == 0) & diagonal(root).isfinite().all(-1)
    if not known_true(exists):
        root = torch.linalg.cholesky_ex(select(exists, matrix, identity_like(matrix))).L
    return root, exists


def is_positive(cov: Tensor, information: Tensor) -> Tensor:
    """Where `cov^-1 + information` is positive definite, on the range of a singular `cov`."""
    if cov.shape[-1] == 1:
        return (1 + cov * information)[..., 0, 0] > 0
    whitened = plus_identity(sandwich(square_root(cov.detach()).mT, information.detach()))
    return torch.linalg.cholesky_ex(whitened).info == 0


def _in_pieces(function: Callable[[Tensor], tuple[Tensor, ...]], matrix: Tensor) -> list[Tensor]:
    pieces = matrix.reshape(matrix.shape[:-2].numel(), *matrix.shape[-2:]).split(_MOST_DECOMPOSED)
    results = [torch.cat(parts) for parts in zip(*map(function, pieces), strict=True)]
    return [result.reshape(*matrix.shape[:-2], *result.shape[1:]) for result in results]


def eigen(symmetric: Tensor) -> list[Tensor]:
    """The values and the vectors. This and `pseudo_inverse` do synchronise."""
    return _in_pieces(torch.linalg.eigh, symmetric)


def pseudo_inverse(symmetric: Tensor) -> Tensor:
    return _in_pieces(lambda piece: (torch.linalg.pinv(piece, hermitian=True),), symmetric)[0]


def select(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """`torch.where` with `condition` lined up with the leading axes of `chosen`."""
    if torch.compiler.is_exporting() and isinstance(other, float) and other != other:
        other = chosen.new_zeros(()) / 0  # Torch 2.8 cannot save a graph with NaN as a constant.
    trailing = (None,) * (chosen.ndim - condition.ndim)
    return torch.where(condition[(..., *trailing)], chosen, other)


def is_bounded(mean: Tensor, cov: Tensor, limit: float) -> Tensor:
    """Where moments are neither NaN nor on their way to overflow."""
    return (mean.abs() < limit).all(-1) & (diagonal(cov).abs() < limit).all(-1)
