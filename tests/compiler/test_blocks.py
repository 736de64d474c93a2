"""Vectors and matrices that a kernel keeps in memory, against torch on the same code."""

import pytest
import torch

from torchbellman.compiler.passes import Job, array_of
from torchbellman.compiler.tracing.stepping import Step
from torchbellman.engines.fused.programs import program_for
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.maths import linalg
from torchbellman.maths.linalg import diagonal, dot, matvec, plus_identity, symmetrise

# Of a square `a` that is the same at all steps, a square `b`, a wide `c` and a vector `v`.
FUNCTIONS = {
    "products": lambda a, b, c, v: c @ a @ b.mT @ a.mT,
    "narrow products": lambda a, b, c, v: a @ (b @ c.mT) @ (c @ c.mT) + b.mT @ c.mT,
    "vectors": lambda a, b, c, v: matvec(a, matvec(b, v)) + matvec(a.mT, matvec(b.mT, v)),
    "outer product": lambda a, b, c, v: b - v[..., None] * matvec(c.mT, c[..., 0])[..., None, :],
    "sandwich": lambda a, b, c, v: linalg.sandwich(a, symmetrise(b + b.mT)) * dot(v, v),
    "sums": lambda a, b, c, v: (a * b).sum(-1) + b.exp().sum(-2) * c.sum() + (v * b).sum(-1),
    "parts": lambda a, b, c, v: (
        b[..., 1:, 1] * diagonal(b)[..., 1:] + c[..., 0, :-1] * b[..., 2, 3]
    ),
    "diagonal": lambda a, b, c, v: torch.diag_embed(v) @ b @ torch.diag_embed(v.exp()) + b.mT,
    "flags": lambda a, b, c, v: torch.where((b.mT > 0) & (v < 1), b, a) * (b > -2).all(-1),
    "branches": lambda a, b, c, v: (3 * v).lgamma() + (3 * v).digamma().tanh(),
    "joined": lambda a, b, c, v: torch.cat([v[..., 2:], v.softmax(-1)[..., :2]], -1) * v,
    "inverse": lambda a, b, c, v: linalg.inverse(b + a) * linalg.log_det(b + a),
    "solve": lambda a, b, c, v: linalg.solve(b, c.mT) * linalg.solve(b.mT, v[..., None]),
    "root": lambda a, b, c, v: a * torch.linalg.cholesky_ex(plus_identity(b @ b.mT).detach()).L,
}


def drawn(size, rows, is_sparse):
    generator = torch.Generator().manual_seed(size)
    shapes = {"a": (1, 1, size, size), "b": (3, 2, size, size), "c": (3, 2, rows, size)}
    shapes["v"] = (1, 2, size)
    given = {k: torch.randn(v, generator=generator, dtype=torch.float64) for k, v in shapes.items()}
    if is_sparse:
        given["a"] *= torch.rand(size, size, generator=generator) < 0.15
    return {name: value.requires_grad_() for name, value in given.items()}


def one_by_one(function, given):
    steps = [
        function(*[v.expand(3, 2, *v.shape[2:])[i, t][None, None] for v in given.values()])
        for i in range(3)
        for t in range(2)
    ]
    return torch.cat(steps).unflatten(0, (3, 2))[:, :, 0]


def compiled(key, build, given):
    def traced(nodes):
        with tracing_a_step():
            build(step := Step(), *nodes.values())
        return [step.recursion]

    arrays = {name: array_of(value) for name, value in given.items()}
    program = program_for(key, given, arrays, traced, in_blocks=True)
    assert program.stages[0].size is None
    return program(given, Job(3, 2, torch.device("cpu"), None))["value"]


def agree(found, expected, given):
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-10)
    weights = torch.arange(found.numel()).reshape(found.shape).cos()
    gradients = [
        torch.autograd.grad((value * weights).sum(), list(given.values()), materialize_grads=True)
        for value in (found, expected)
    ]
    torch.testing.assert_close(*gradients, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("size", "rows", "is_sparse"), [(5, 1, False), (8, 6, False), (13, 3, True), (30, 7, False)]
)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_are_torchs(name, size, rows, is_sparse):
    function, given = FUNCTIONS[name], drawn(size, rows, is_sparse)
    found = compiled(name, lambda step, *nodes: step.each("value", function(*nodes)), given)
    agree(found, one_by_one(function, given), given)


@pytest.mark.parametrize(("size", "is_sparse"), [(6, False), (13, True), (59, True)])
def test_blocks_are_carried_through_time(size, is_sparse):
    def following(carried, a, b, v):
        return torch.where(v[..., :1, None] > 0, a @ carried.mT + b, carried) * v[..., None]

    def build(step, a, b, c, v):
        carried = step.carry(2 * a)
        step.becomes(carried, following(carried, a, b, v))
        step.end("value", carried)

    given = drawn(size, 1, is_sparse)
    with torch.no_grad():
        given["v"][0, :, 0] = torch.tensor([1.0, -1.0])
    a, b, _, v = given.values()
    expected = following(following(2 * a, a, b[:, :1], v[:, :1]), a, b[:, 1:], v[:, 1:])
    agree(compiled("carried", build, given), expected[:, 0], given)
