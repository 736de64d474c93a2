"""A use of each operator that the compiler has a rule for, on the last axis of a tensor."""

import math

import torch
from torch import special
from torch.nn import functional as F

_OF_ONE = """exp expm1 exp2 log log2 log10 log1p sqrt rsqrt lgamma digamma sin cos tan asin acos
    atan sinh cosh tanh asinh acosh atanh sigmoid logit erf erfc abs neg sign sgn square reciprocal
    floor ceil trunc frac round relu isnan isinf isfinite logical_not"""
_ACTIVATIONS = """softplus logsigmoid silu mish gelu elu selu leaky_relu hardtanh relu6 softsign
    tanhshrink"""
_OF_TWO = """add sub rsub mul div pow maximum minimum hypot atan2 logaddexp remainder fmod
    lt le gt ge eq ne logical_and logical_or logical_xor clamp_min clamp_max"""
_ALONG_AN_AXIS = """sum nansum mean prod amax amin logsumexp cumsum cumprod logcumsumexp softmax
    log_softmax"""


def _of_entries(function):
    return lambda x: function(*x.split(1, -1))


def _along_the_last_axis(function):
    return lambda x: function(x, -1)


def _with_a_number(function, number):
    return lambda x: function(x, number)


def _square(x):
    return x.unflatten(-1, (2, 2))


def _regular(x):
    return _square(x) + 4 * torch.eye(2, dtype=x.dtype)


def _positive(x):
    return _square(x) @ _square(x).mT + torch.eye(2, dtype=x.dtype)


def _three_by_three(x):
    """Its pivots need a search."""
    x = x.nan_to_num(0.0, 0.0, 0.0)
    return torch.stack(
        [
            x + x.new_tensor([0, 0.2, 7]),
            x.roll(1, -1) + x.new_tensor([4.3, 0.1, 1.9]),
            x.new_tensor([1.1, 9, 2.3]) - x,
        ],
        -2,
    )


def _picks(x):
    return (x[..., :1] > 0.2).long() + (x[..., 1:2] > 0.2).long()


def _rows(function, x):
    """For operators that take no batch."""
    return torch.stack([function(row) for row in x.flatten(0, -2)]).unflatten(0, x.shape[:-1])


def _written(x):
    out = torch.zeros(*x.shape[:-1], 2, 3, dtype=x.dtype)
    out[..., 0, 1] = x[..., 0]
    out[..., 1, :] += x
    out[..., 0, 0].fill_(4.0)
    out[..., 1, 2].zero_()
    out[out > 0.5] = 0.25
    out[..., [0, 1], 2] = x[..., :2]
    return out


def _first(x):
    return torch.zeros(*x.shape[:-1], 1, dtype=torch.long)


# Each with the number of entries that it takes.
OPERATORS = {
    **{name: (1, getattr(torch, name)) for name in _OF_ONE.split()},
    **{name: (1, getattr(F, name)) for name in _ACTIVATIONS.split()},
    **{name: (2, _of_entries(getattr(torch, name))) for name in _OF_TWO.split()},
    **{name: (3, _along_the_last_axis(getattr(torch, name))) for name in _ALONG_AN_AXIS.split()},
    **{f"** {p}": (1, _with_a_number(torch.pow, p)) for p in (0, 3, -2, 0.5, -0.5, 1.5, 2.7, 40)},
    **{f"norm {p}": (3, lambda x, p=p: x.norm(p, -1)) for p in (1, 2, 3, math.inf, -math.inf)},
    "** tensor": (1, lambda x: x ** torch.arange(5) + x ** torch.arange(5.0, dtype=x.dtype)),
    "number **": (1, lambda x: 1.7**x),
    "root squared": (1, lambda x: x.sqrt() ** 2),
    "zero times": (1, lambda x: torch.cat([0 * x.log(), x.sqrt() - x.sqrt()], -1)),
    "zero over": (1, lambda x: torch.zeros_like(x) / x),
    "polygamma": (1, lambda x: x.polygamma(2)),
    "log_ndtr": (1, special.log_ndtr),
    "gelu by tanh": (1, lambda x: F.gelu(x, approximate="tanh")),
    "sharp softplus": (1, lambda x: F.softplus(x, 3.0, 1.4)),
    "logit with eps": (1, lambda x: x.logit(0.3)),
    "nan_to_num": (1, lambda x: torch.cat([x.nan_to_num(1.0, 2.0, 3.0), x.nan_to_num() / 4], -1)),
    "clamp": (1, lambda x: torch.cat([x.clamp(0, 1), x.clamp(min=0), x.clamp(max=0.5)], -1)),
    "clamp by name": (1, lambda x: x.clamp_min(0) + 2 * x.clamp_max(1)),
    "clamp by tensors": (3, _of_entries(lambda x, a, b: x.clamp(min=a) + 2 * x.clamp(max=b))),
    "% number": (1, lambda x: torch.cat([x % 0.1, x % -0.5, x.fmod(0.1)], -1)),
    "//": (2, _of_entries(lambda a, b: a.detach() // b.detach())),
    "div, floor": (2, _of_entries(lambda a, b: a.div(b, rounding_mode="floor"))),
    "div, trunc": (2, _of_entries(lambda a, b: a.div(b, rounding_mode="trunc"))),
    "xlogy": (2, _of_entries(lambda a, b: a.xlogy(b / 3) + special.xlog1py(a, b / 3))),
    "cross entropy": (
        2,
        _of_entries(lambda a, b: F.binary_cross_entropy_with_logits(a, b, reduction="none")),
    ),
    "addcmul": (3, _of_entries(lambda x, a, b: x.addcmul(a, b, value=2))),
    "addcdiv": (3, _of_entries(torch.addcdiv)),
    "lerp": (3, _of_entries(torch.lerp)),
    "where": (2, _of_entries(lambda a, b: torch.where(a > 0.2, a * b, b.sin()))),
    "masked_fill": (2, _of_entries(lambda a, b: (a * b).masked_fill((a > 0.2) & (b < 0.7), 2.0))),
    "max": (3, lambda x: x.max(-1).values + 2 * x.min(-1).values),
    "max of all": (3, lambda x: _rows(lambda row: row.max() + 2 * row.min(), x)),
    "all, any": (3, lambda x: x * (x > -1).all(-1, True) + x * (x > 0.5).any(-1, True)),
    "layer_norm": (3, lambda x: F.layer_norm(x, (3,), x.new_tensor([1, 2, 3]), eps=0.1)),
    "matmul": (4, lambda x: _square(x) @ _square(x)),
    "linear": (3, lambda x: F.linear(x, x.new_tensor([[1, 2, 3]]), x.new_ones(1)).sin()),
    "mm": (3, lambda x: (x @ x.new_tensor([[1], [2], [3]])).sin()),
    "mv, dot": (2, lambda x: _rows(lambda row: row.outer(row).mv(row) * row.dot(row), x)),
    "inv": (4, lambda x: torch.linalg.inv(_regular(x))),
    "solve": (4, lambda x: torch.linalg.solve(_regular(x), _positive(x), left=False)),
    "solve for a vector": (3, lambda x: torch.linalg.solve_ex(_three_by_three(x), x)[0]),
    "solve_triangular": (
        4,
        lambda x: torch.linalg.solve_triangular(_regular(x), _square(x), upper=True),
    ),
    "cholesky": (4, lambda x: torch.linalg.cholesky(_positive(x), upper=True)),
    "det": (4, lambda x: torch.linalg.det(_regular(x))),
    "det of three": (3, lambda x: torch.linalg.det(_three_by_three(x))),
    "slogdet": (4, lambda x: torch.stack(torch.linalg.slogdet(_regular(x)), -1)),
    "joining": (3, lambda x: torch.cat([x.flip(-1), x.repeat(1, 1, 2), x[..., [2, 0]]], -1).sin()),
    "triangles": (4, lambda x: _square(x).tril() * _square(x).triu(1).mT + x[..., :2].diag_embed()),
    "diagonals": (
        4,
        lambda x: _rows(lambda row: torch.block_diag(_square(row), row[:1]).diag(), x),
    ),
    "padding": (2, lambda x: F.pad(x.clone(), (1, 2), value=0.5).scatter(-1, _first(x), 7.0)),
    "scattering": (
        3,
        lambda x: x.slice_scatter(x[..., :1], -1, 2).select_scatter(x[..., 1], -1, 0),
    ),
    "index_copy": (3, lambda x: x.index_copy(-1, torch.tensor([2]), x[..., :1].sin())),
    "index_select": (3, lambda x: x.index_select(-1, torch.tensor([2, 2, 0])).sin()),
    "gather": (3, lambda x: x.gather(-1, _picks(x)).sin() * x.new_tensor([1, 4, 9])[_picks(x)]),
    "embedding": (3, lambda x: F.embedding(_picks(x), x.new_tensor([[1], [4], [9]]))[..., 0] * x),
    "writing": (3, _written),
}
