"""Every traced operator against torch itself, in values and gradients."""

from functools import partial

import pytest
import torch
from torch.nn import functional as F

from tests.support.compiled import in_a_kernel
from tests.support.helpers import blend, close
from torchbellman.compiler.cpu import machine_code
from torchbellman.compiler.graph import UntraceableError
from torchbellman.compiler.tracing import operators, pointwise, unrolling

UNARY = """exp expm1 exp2 sin cos tan sinh cosh tanh atan asinh sigmoid erf erfc abs neg sign sgn
    square floor ceil trunc frac round reciprocal relu isnan isinf isfinite logical_not"""
POSITIVE = "log log2 log10 log1p sqrt rsqrt lgamma digamma"
FRACTION = "asin acos atanh logit"
ACTIVATIONS = "softplus logsigmoid silu mish gelu elu selu leaky_relu hardtanh softsign"
BINARY = """add sub mul div maximum minimum hypot atan2 logaddexp remainder fmod lt le gt ge eq ne
    logical_and logical_or logical_xor"""
REDUCTIONS = "sum nansum mean prod amax amin logsumexp cumsum cumprod logcumsumexp softmax"


def each(module, names, call):
    return [partial(call, getattr(module, name)) for name in names.split()]


def square(x):
    return x.unflatten(-1, (3, 3))


def positive(x):
    return square(x) @ square(x).mT + torch.eye(3)


def whole(x):
    return (x[..., :2].abs() * 3).long().clamp(max=8)


def written(x):
    out = torch.zeros(*x.shape[:-1], 3, 3)
    out[..., 0, 1] = x[..., 0]
    out[..., 1] += x[..., 3:6]
    out.diagonal(0, -2, -1).mul_(x[..., 6:]).add_(1.5)
    out[..., 2, 0].fill_(4.0)
    out[..., 2, 2].zero_()
    out[out > 2] = 0.25
    out[..., [0, 2], 2] = x[..., :2]
    return out


GROUPS = {
    "numbers": [
        *each(torch, UNARY, lambda f, x: f(x[..., :2])),
        *each(torch, POSITIVE, lambda f, x: f(x[..., :1].exp() + 0.1)),
        *each(torch, FRACTION, lambda f, x: f(x[..., :1].sigmoid())),
        *each(F, ACTIVATIONS, lambda f, x: f(x[..., :1])),
        lambda x: (1 + x[..., :1].exp()).acosh(),
        lambda x: F.gelu(x[..., :1], approximate="tanh") + F.softplus(x[..., :1], 3.0, 1.0),
        lambda x: x[..., :1].abs().polygamma(2) + torch.special.log_ndtr(4 * x[..., :1]),
        lambda x: x.clamp(-0.3, 0.4) + x.clamp_min(0.1) + x.clamp_max(0.2) + x.logit(0.3),
        lambda x: (x[..., :2] / 0).detach().nan_to_num(1.0, 2.0, 3.0) * x[..., :2],
    ],
    "pairs": [
        *each(torch, BINARY, lambda f, x: f(x[..., :2], x[..., 2:4])),
        lambda x: x[..., :1].abs() ** x[..., 1:2] + x[..., :1] ** 3 + 1.7 ** x[..., :1],
        lambda x: x.abs() ** -1.5 + x[..., :1] ** x[..., 1:2].round().detach(),
        lambda x: torch.div(x, 0.3, rounding_mode="trunc") + (x.detach() // 0.7) + (2.5 - x),
        lambda x: x[..., :1].xlogy(x[..., 1:2].abs()) + torch.special.xlog1py(x, x.abs())[..., :1],
        lambda x: x.addcmul(x, x, value=2) + x.addcdiv(x, x.exp()) + x.lerp(2 * x, 0.3),
        lambda x: x.sub(x * x, alpha=0.4) + x.masked_fill((x > 0) & (x < 1) | (x < -1), 2.0),
        lambda x: F.binary_cross_entropy_with_logits(x, x.sigmoid().flip(-1), reduction="none"),
        lambda x: x * x.detach() + (x > 0) * (x < 1) + ((x > 0) == (x < 1)),
    ],
    "axes": [
        *each(torch, REDUCTIONS, lambda f, x: f(square(x), -2)),
        lambda x: x.log_softmax(-1) + x.max(-1, True).values + x.min(-1, True).values,
        lambda x: x * (x > -1).all(-1, True) + x * (x > 1).any(-1, True),
        lambda x: torch.stack([x.norm(p, -1) for p in (1, 2, 3, torch.inf)], -1),
        lambda x: F.layer_norm(x, (9,), torch.arange(9.0), torch.ones(9)),
        lambda x: torch.cat([x.flip(-1), x.roll(2, -1), x.repeat(1, 1, 2), x[..., [3, 1]]], -1),
        lambda x: square(x).tril() + square(x).triu(1).mT + x[..., :3].diag_embed(),
        lambda x: F.pad(x, (1, 2), value=0.5).scatter(-1, torch.ones(*x.shape[:2], 1).long(), 7.0),
        lambda x: x.gather(-1, whole(x)) + torch.arange(9.0).square()[whole(x)],
        lambda x: F.embedding(whole(x), torch.arange(18.0).reshape(9, 2)) * x[..., :2, None],
        written,
    ],
    "matrices": [
        lambda x: F.linear(x, torch.arange(18.0).reshape(2, 9), torch.ones(2)),
        lambda x: (
            (x @ torch.arange(9.0))[..., None]
            + torch.einsum("...ij,...j->...i", square(x), x[..., :3])
        ),
        lambda x: torch.linalg.inv(square(x)) + torch.linalg.cholesky(positive(x), upper=True),
        lambda x: torch.linalg.solve(square(x), positive(x), left=False),
        lambda x: torch.linalg.solve(square(x)[..., :2, :2], x[..., :2]),
        lambda x: torch.linalg.solve_triangular(square(x), positive(x), upper=True, left=False),
        lambda x: torch.stack([*torch.linalg.slogdet(square(x)), torch.linalg.det(square(x))], -1),
    ],
}


@pytest.mark.parametrize("group", GROUPS)
def test_operators_equal_torch(group):
    def together(x):
        return torch.cat([function(x).double().flatten(2) for function in GROUPS[group]], -1)

    x = torch.randn(5, 6, 9, requires_grad=True)
    found, expected = in_a_kernel(together, x), together(x)
    close(found, expected, 1e-11)
    close(*[torch.autograd.grad(blend([value]), x)[0] for value in (found, expected)], 1e-9)


def test_every_rule_is_named_after_an_operator():
    rules = *pointwise.POINTWISE, *operators.WHOLE, *operators.MOVING, *operators.SHAPED
    assert all(any(hasattr(torch.ops.aten, own) for own in (name, "_" + name)) for name in rules)


def test_a_function_that_the_process_lacks_is_an_error_and_no_crash():
    text = "declare void @absent()\ndefine void @kernel() {\ncall void @absent()\nret void\n}"
    with pytest.raises(OSError, match="calls absent"):
        unrolling.apart(lambda: machine_code.compiled(text, optimised=False))


def test_a_wrong_rule_does_not_pass(monkeypatch):
    monkeypatch.setitem(unrolling.POINTWISE, "cosh", lambda x: x)
    with pytest.raises(UntraceableError, match="other values"):
        in_a_kernel(lambda x: (7 * x).cosh(), torch.ones(1, 1, 1))


def test_an_index_out_of_range_gives_nan():
    found = in_a_kernel(lambda x: torch.arange(3.0)[x.long()], torch.tensor([[[1.0], [-1], [3]]]))
    assert found[0, :2, 0].tolist() == [1, 2] and found[0, 2].isnan()
