"""Jacobians of any module, against autograd's."""

import pytest
import torch
from torch import nn

from tests.support.helpers import all_close, close
from tests.support.networks import mlp
from torchbellman.maths.derivatives import linearised
from torchbellman.maths.tangents import carried_through


class Written(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.first, self.second, self.function = nn.Linear(4, 4), nn.Linear(4, 4), function

    def forward(self, x):
        return self.second(self.function(self.first(x), x))


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRUCell(4, 4)

    def forward(self, x):
        return self.cell(torch.ones_like(x), x)


class StraightThrough(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.round()

    @staticmethod
    def setup_context(*_):
        pass

    @staticmethod
    def backward(_, cotangent):
        return cotangent


def added_in_place(h, x):
    h += x
    return h.tanh()


def written_through_a_view(h, x):
    h[..., 0].mul_(x[..., 1].detach())
    return h


def assigned(h, x):
    found = torch.zeros_like(h)
    found[..., 1:] = h[..., :-1] * x[..., 1:]
    return found


def partly_constant(h, x):
    with torch.no_grad():
        scale = x.abs()
    return h * scale


ACTIVATIONS = (nn.Tanh, nn.ReLU, nn.GELU, nn.SiLU, nn.ELU, nn.Softplus, nn.Softsign, nn.PReLU)
CARRIED = {
    **{kind.__name__: lambda kind=kind: mlp(4, 5, kind) for kind in ACTIVATIONS},
    "in place": lambda: mlp(4, 5, lambda: nn.ReLU(inplace=True)),
    "layer norm": lambda: mlp(4, 5, lambda: nn.LayerNorm(6)),
    "idle dropout": lambda: mlp(4, 5, nn.Dropout).eval(),
    "convolution": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 2, 2)), nn.ConvTranspose2d(1, 2, 2), nn.Sigmoid(), nn.Flatten()
    ),
    "residual": lambda: Written(added_in_place),
    "arithmetic": lambda: Written(
        lambda h, x: (1 - h * x) / (2 + x**2) - h / 3 + 2 / (3 + h.sin())
    ),
    "pieces": lambda: Written(lambda h, x: torch.cat([h[:, :1], *x.chunk(2, -1)], 1)[..., :4]),
    "stacked": lambda: Written(lambda h, x: torch.stack([a * a for a in h.unbind(-1)], dim=-1)),
    "reductions": lambda: Written(
        lambda h, x: h.softmax(-1) + x.sum(1, keepdim=True) * h.mean(-1)[:, None]
    ),
    "products": lambda: Written(lambda h, x: torch.einsum("bi,bj->bi", h, x) @ torch.ones(4, 4)),
    "matrices": lambda: Written(
        lambda h, x: (h[..., None] @ x[:, None]).sum(1) @ torch.ones(4, 4).tril()
    ),
    "split": lambda: Written(lambda h, x: torch.cat(h.split([1, 3], dim=1)[::-1], -1)),
    "choice": lambda: Written(lambda h, x: torch.where(x > 0, h, -x).clamp(-0.5, 0.5)),
    "detached": lambda: Written(lambda h, x: h * x.detach()),
}
OTHERS = {
    "recurrent cell": Gated,
    "own derivative": lambda: Written(lambda h, x: StraightThrough.apply(h) * x),
    "view": lambda: Written(written_through_a_view),
    "assignment": lambda: Written(assigned),
    "no_grad": lambda: Written(partly_constant),
}


@pytest.mark.parametrize("name", CARRIED | OTHERS)
def test_the_jacobian_and_its_gradient(name):
    net, x = (CARRIED | OTHERS)[name](), torch.randn(3, 4, requires_grad=True)

    def function(point):
        return net(point), x

    def with_gradients(value, jacobian):
        loss = value.sin().sum() + jacobian.cos().sum()
        return value, jacobian, *torch.autograd.grad(loss, [x, *net.parameters()])

    whole = torch.autograd.functional.jacobian(net, x, create_graph=True)
    expected = with_gradients(net(x), whole.diagonal(dim1=0, dim2=2).movedim(-1, 0))
    all_close(with_gradients(*linearised(function, x)[:2]), expected, 1e-10)
    assert name in OTHERS or carried_through(function, x) is not None
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            jacobian = linearised(function, x.clone())[1]
        close(jacobian, expected[1], 1e-10)
        assert not jacobian.requires_grad


def test_a_frozen_network_leaves_no_graph():
    net, x = mlp(4, 5).requires_grad_(False), torch.randn(3, 4)
    assert not any(part.requires_grad for part in linearised(lambda own: (net(own), x), x))
