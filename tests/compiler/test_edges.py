"""Every rule against the installed torch, to the third derivative, at zeros, ties and bounds too.

Where torch's derivative at a point is not what it is all around that point, the latter is right.
"""

import itertools
import math

import pytest
import torch

from tests.support.compiled import in_a_kernel
from tests.support.operators import OPERATORS
from torchbellman.compiler import graph, matrices
from torchbellman.compiler.gradients import gradient
from torchbellman.compiler.tracing import operators, pointwise, unrolling
from torchbellman.maths.mended import Mending

ORDINARY = [0.3, 0.0, -0.0, 0.1, 0.5, -0.5, 1.0, -1.0, 2.0, -2.0, -1.7, 3.0]
EXTREME = [0.49999999999999994, 1.5, 2.5, -3.0, -7.25, 6.0, 20.0, -30.0, 1e-9, 2.0**52 + 1]
NO_NUMBERS = [math.inf, -math.inf, math.nan]
# Of some infinities these give NaN, which flags the step, where torch gives a limit.
NO_LIMITS = {"pow", "atan2", "remainder", "xlogy"}
ROW_BY_ROW = {"mv, dot"}  # It takes no batch, so its grid must be small.
GRIDS = {
    1: ORDINARY + EXTREME + NO_NUMBERS,
    2: ORDINARY + NO_NUMBERS,
    3: [0.3, 0.0, 1.0, -1.7, -math.inf, math.nan],
    4: [0.3, 0.0, 1.0, -1.7],
}


def orders(size):
    """The entries in which each derivative is taken, up to the third."""
    levels = [itertools.combinations_with_replacement(range(size), k) for k in (1, 2, 3)]
    return list(itertools.chain(*levels))


def weights(count):
    return [1 + k * k / 7 for k in range(count)]


def by_the_compiler(nodes, sources):
    """The values, then the derivatives of a blend of them."""
    found = {(): matrices.total([w * v for w, v in zip(weights(nodes.size), nodes, strict=True)])}
    for entries in orders(len(sources)):
        found[entries] = gradient(found[entries[:-1]], [sources[entries[-1]]])[0]
    return graph.as_array([*nodes, *list(found.values())[1:]])


def by_torch(function, x):
    x = x.detach().requires_grad_()
    with Mending():
        values = function(x)
    found = {(): (values * torch.tensor(weights(values.shape[-1]))).sum(-1)}
    for entries in orders(x.shape[-1]):
        lower = found[entries[:-1]].sum() + 0 * x.nan_to_num(0.0, 0.0, 0.0).sum()
        found[entries] = torch.autograd.grad(lower, x, create_graph=True)[0][..., entries[-1]]
    return values.detach(), torch.stack(list(found.values())[1:], -1).detach()


def require(is_right, what, x, found, expected):
    wrong = (~is_right).nonzero()[:4].tolist()
    lines = [
        (x[b, t].tolist(), k, found[b, t, k].item(), expected[b, t, k].item()) for b, t, k in wrong
    ]
    assert not wrong, f"{what}; (point, entry, found, expected): {lines}"


@pytest.mark.parametrize("name", OPERATORS)
def test_a_rule_equals_torch(name):
    size, operator = OPERATORS[name]

    def function(x):
        return operator(x).double().reshape(*x.shape[:2], -1)

    grid = GRIDS[4 if name in ROW_BY_ROW else size]
    x = torch.tensor(list(itertools.product(grid, repeat=size)))[None]
    x[0, 0] += torch.arange(size) / 5  # The probe, which may have to be regular.
    values, slopes = by_torch(function, x)
    found = in_a_kernel(function, x.clone().requires_grad_(), by_the_compiler).detach()
    own_values, own_slopes = found.split([values.shape[-1], slopes.shape[-1]], -1)

    is_finite = x.isfinite().all(-1, True)
    is_equal = torch.isclose(own_values, values, 1e-12, 1e-13, equal_nan=True)
    # Where torch has no number, anything that flags the step will do.
    is_equal |= ~(own_values.isfinite() | values.isfinite())
    is_equal |= own_values.isnan() & x.isinf().any(-1, True) & (name in NO_LIMITS)
    is_equal |= values.isnan() & x.isinf().any(-1, True)
    require(is_equal, "a value", x, own_values, values)

    is_defined = is_finite & values.isfinite().all(-1, True) & (x.abs() < 1e6).all(-1, True)
    is_equal = torch.isclose(own_slopes, slopes, 1e-8, 1e-8) | ~slopes.isfinite()
    require(is_equal | ~is_defined, "a derivative", x, own_slopes, slopes)

    shifts = 1e-8 * torch.tensor([[1, 2, 3, 4], [-1, -2, -3, -4], [2, -1, -4, 3], [-2, 1, 4, -3]])
    around = torch.stack([torch.cat(by_torch(function, x + own[:size]), -1) for own in shifts])
    is_smooth = torch.isclose(around, around[:1], 1e-4, 1e-4).all(0).all(-1, True)
    is_smooth &= torch.isclose(around[0, ..., : values.shape[-1]], values, 1e-4, 1e-4).all(-1, True)
    limit = around[0, ..., values.shape[-1] :]
    for what, own in (("torch", slopes), ("the kernel", own_slopes)):
        is_equal = torch.isclose(own, limit, 1e-3, 1e-3)
        require(is_equal | ~(is_defined & is_smooth), f"{what} at a smooth point", x, own, limit)


def test_no_rule_is_left_out(monkeypatch):
    used, by_its_rule = set(), unrolling._Unroller._by_its_rule

    def noting(self, name, *arguments):
        used.add(name)
        return by_its_rule(self, name, *arguments)

    monkeypatch.setattr(unrolling._Unroller, "_by_its_rule", noting)

    def unroll_all():
        for size, operator in OPERATORS.values():
            x = (0.3 + torch.arange(size, dtype=torch.float64) / 5).expand(2, 2, -1).clone()
            with unrolling.unrolling():
                operator(unrolling.attach(x, unrolling.loads("x", x.shape, 0)))

    unrolling.apart(unroll_all)
    rules = {*pointwise.POINTWISE, *operators.WHOLE, *operators.MOVING}
    assert rules - used == set()
