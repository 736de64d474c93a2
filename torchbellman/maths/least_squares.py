"""Normal equations that may be singular, solved smoothly and without reading any value."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.maths.linalg import diagonal, identity_like, matmul, matvec, square_root
from torchbellman.maths.tracing import known_true

# A column is a combination of earlier ones if they leave less than this share of its square.
_COLLINEAR = 1e-11


class LeastSquares(NamedTuple):
    """The solution of least norm, and what goes with it.

    Attributes:
        solution: The pseudo-inverse of the information times the right side.
        root: A root of the information.
        cov_root: A root of its pseudo-inverse.
        unknown: The projection on its null space.
        log_det: The log of the product of its non-zero eigenvalues.
        pivots: The share of each diagonal entry that the earlier columns leave.
    """

    solution: Tensor
    root: Tensor
    cov_root: Tensor
    unknown: Tensor
    log_det: Tensor
    pivots: Tensor


def solve_normal_equations(information: Tensor, right: Tensor) -> LeastSquares:
    eye, sizes = identity_like(information), diagonal(information).detach()
    # A column of zeros is its own null vector, which Cholesky's own routine can be spared.
    empty = (sizes == 0).to(eye.dtype).diag_embed()
    padded, fault = torch.linalg.cholesky_ex(information.detach() + empty)
    if known_true((diagonal(padded) ** 2 > _COLLINEAR * sizes) & (fault == 0)[..., None]):
        full, unknown = torch.linalg.cholesky_ex(information + empty).L, empty
        root, log_det = full - empty, 2 * diagonal(full).log().sum(-1)
        cov_root = torch.linalg.solve_triangular(full.mT, eye - empty, upper=True)
    else:
        root = square_root(information, _COLLINEAR)
        dead = (diagonal(root) == 0).to(eye.dtype).diag_embed()
        inverse = torch.linalg.solve_triangular((root + dead).mT, eye.expand_as(dead), upper=True)
        basis, triangle = torch.linalg.qr(torch.cat([matmul(inverse, dead), eye - dead], -2))
        null = basis[..., : len(eye), :]
        unknown = matmul(null, null.mT)
        cov_root = matmul(eye - unknown, matmul(inverse, eye - dead))
        log_det = 2 * (diagonal(root + dead) * diagonal(triangle).abs()).log().sum(-1)
    solution = matvec(cov_root, matvec(cov_root.mT, right))
    pivots = diagonal(root).detach() ** 2 / torch.where(sizes > 0, sizes, 1.0)
    return LeastSquares(solution, root, cov_root, unknown, log_det, pivots)
