"""Random programs of the traced operators, as models; and the three answers that must agree."""

import math
import random

import numpy as np
import pytest
import torch
from torch import distributions as dist
from torch import nn

import torchbellman as tb
from tests.support.operators import OPERATORS

# Values at which rules tend to go wrong are as likely as any others.
EDGES = (0.0, 0.0, 1.0, 1.0, 0.5, 2.0, -1.0, 0.1)
# Ways to make an operand of a value. The last ones are what users do behind an operator's back.
FORMS = {
    "{}": lambda v, own: v,
    "exp({})": lambda v, own: v.exp(),
    "sigmoid({})": lambda v, own: v.sigmoid(),
    "{} * p": lambda v, own: v * own.weight[0],
    "{} + p": lambda v, own: v + own.weight[1],
    "{} / k": lambda v, own: v / own.count,
    "{} * tensor([p, 1])": lambda v, own: v * torch.tensor([own.plain, 1.0]).mean(),
    "{} * p[mask]": lambda v, own: v * own.weight[own.weight.abs() > 0.4].cos().prod(),
    "{} *= k": lambda v, own: v.clone().mul_(1 / own.count),
    "{} clamped to k": lambda v, own: v.clamp(max=own.count / 4),
    "{} ** k": lambda v, own: v.sigmoid() ** (own.count / 2),
    "{} - full(k)": lambda v, own: v - torch.full_like(v, own.count / 8),
}
MANY = 9
# These have jumps or poles. In a density they give several modes, of which any may be found, so
# they stand in transitions alone.
_UNEVEN = """floor ceil trunc frac round sign sgn lt le gt ge eq ne remainder fmod atan2 where
    masked_fill gather embedding writing digamma lgamma polygamma tan reciprocal div addcdiv pow
    logical_not logical_and logical_or logical_xor"""
BROKEN = {*_UNEVEN.split(), "% number", "//", "div, floor", "div, trunc", "** -2", "all, any"}
BROKEN.add("sharp softplus")
LAWS = {
    "Normal": lambda s, own: dist.Normal(s, own.weight[2].exp()),
    "Poisson": lambda s, own: dist.Poisson(s.exp()),
    "Gamma": lambda s, own: dist.Gamma(own.weight[2].exp(), (-s).exp()),
}


class Program(nn.Module):
    """A bounded function of the state, of parameters and of an input."""

    def __init__(self, draw, states, length, names):
        super().__init__()

        def value():
            return draw.choice(EDGES) if draw.random() < 0.5 else draw.uniform(-1, 1)

        self.weight = nn.Parameter(torch.tensor([value(), value(), draw.choice([0.0, 0.3])]))
        self.plain, self.count = torch.tensor(value()), draw.randint(1, 5)
        self.lines, known = [], states + 3
        for _ in range(length):
            name = draw.choice(names)
            # The newest value is the likeliest, so that most lines count.
            picks = [
                draw.choice([known - 1, draw.randrange(known)]) for _ in range(OPERATORS[name][0])
            ]
            forms = [draw.choice(["{}", draw.choice(list(FORMS))]) for _ in picks]
            self.lines.append((name, picks, forms))
            known += 1

    def change(self):
        """As training or a schedule would, between calls."""
        self.weight.data += 0.2
        self.plain += 0.3
        self.count += 1

    def forward(self, state, inputs):
        first = state[..., :1]
        values = [
            self.weight[0].expand_as(first),
            inputs["u"].expand_as(first),
            *state.split(1, -1),
        ]
        values.append(first * self.weight[1] + inputs["u"])
        for name, picks, forms in self.lines:
            operands = [FORMS[form](values[k], self) for k, form in zip(picks, forms, strict=True)]
            flat = torch.cat(operands, -1).flatten(0, -3)
            found = OPERATORS[name][1](flat).to(state.dtype)
            values.append(found.reshape(*first.shape[:-1], -1).mean(-1, True))
        return values[-1].tanh()

    def extra_repr(self):
        lines = [(name, list(map(str.format, forms, picks))) for name, picks, forms in self.lines]
        return f"{lines}, p={self.weight.tolist()}, plain={self.plain}, k={self.count}"


class Seen(tb.Observation):
    def __init__(self, program, law):
        super().__init__()
        self.program, self.name = program, law

    def forward(self, state, inputs):
        mean = state.mean(-1, True)
        # The kernels for many states need a density of one signal.
        signal = mean + 0.3 * self.program(mean if state.shape[-1] == MANY else state, inputs)
        return LAWS[self.name](signal, self.program)


class Moved(tb.Transition):
    def __init__(self, program):
        super().__init__()
        self.program = program

    def forward(self, state, inputs):
        return dist.Normal(0.7 * state + 0.3 * self.program(state, inputs), 0.3)


def random_model(seed):
    """A layer around a random program, and its data."""
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    states = draw.choice([1, 1, 1, 2, 2, 3, 3, MANY])
    moves = states < MANY and draw.random() < 0.5
    names = [name for name in OPERATORS if moves or name not in BROKEN]
    program = Program(draw, 1 if states == MANY else states, draw.randint(1, 4), names)
    start = tb.InitialState([draw.choice([0.0, 0.0, 1.0, 0.37]) for _ in range(states)], 0.2)
    if moves:
        parts = Moved(program), tb.Gaussian([[1.0, 0.5, -0.3][:states]], cov=0.3)
    else:
        parts = tb.LinearTransition([0.8] * states, 0.1), Seen(program, draw.choice(list(LAWS)))
    y = torch.randint(1, 4, (3, 6, 1), generator=generator).double()
    u = torch.randn(3, 6, 1, generator=generator)
    if draw.random() < 0.5:  # Its edges come after the steps that a first use checks.
        u[:, 4:, 0] = torch.tensor([[draw.choice(EDGES) for _ in range(2)] for _ in range(3)])
    return tb.BellmanFilterLayer(*parts, start, on_failure="ignore"), program, y, {"u": u}


def _figure(layer, y, inputs):
    """A blend of the results of the series that did not fail."""
    result = layer(y, inputs)
    parts = result.log_likelihood, result.mean.sum((1, 2)), result.cov.sum((1, 2, 3))
    return (parts[0] + 0.3 * parts[1] + 0.7 * parts[2])[~result.failed].sum(), result


def _answer(layer, engine, y, inputs):
    layer.engine = engine
    figure, result = _figure(layer, y, inputs)
    parameters = list(layer.parameters())
    gradients = torch.autograd.grad(figure, parameters, materialize_grads=True)
    return result, torch.cat([own.flatten() for own in gradients])


@torch.no_grad()
def _slope_by_differences(layer, direction, y, inputs):
    """Along `direction`; NaN where the two sides differ, as they do at a kink or a jump."""
    parameters, figures = list(layer.parameters()), []
    point = nn.utils.parameters_to_vector(parameters)
    for step in (-2e-5, -1e-5, 1e-5, 2e-5, 0.0):
        nn.utils.vector_to_parameters(point + step * direction, parameters)
        figures.append(_figure(layer, y, inputs)[0].item())
    far_left, left, right, far_right, middle = figures
    slopes = (left - far_left, middle - left, right - middle, far_right - right)
    size, bends = 1 + abs(right - left) / 2e-5, np.diff(slopes)
    # A small kink shows as a bend in the middle that its neighbours lack.
    kink = abs(bends[1] - (bends[0] + bends[2]) / 2)
    is_smooth = np.ptp(slopes) < 1e-8 * size and kink < 1e-9 * size
    return (right - left) / 2e-5 if is_smooth else math.nan


def compare(layer, y, inputs=None, by_differences=True):
    """Assert that the default equals `loop` and finite differences. It says what was compared."""
    (found, slopes), (right, expected) = [
        _answer(layer, own, y, inputs) for own in ("auto", "loop")
    ]
    assert torch.equal(found.failed, right.failed), f"failures: {found.failed}, {right.failed}"
    for name in ("log_likelihood", "mean", "cov"):
        torch.testing.assert_close(getattr(found, name), getattr(right, name), rtol=1e-6, atol=1e-6)
    is_defined = expected.isfinite()
    torch.testing.assert_close(slopes[is_defined], expected[is_defined], rtol=1e-5, atol=1e-6)
    facts = {found.engine, "failed" if found.failed.all() else "filtered"}
    if by_differences and slopes.isfinite().all() and not found.failed.any():
        layer.engine = "auto" if found.engine == "fused" else "loop"
        direction = torch.arange(1.0, len(slopes) + 1).cos()
        slope = _slope_by_differences(layer, direction, y, inputs)
        if not math.isnan(slope):
            own = (slopes @ direction).item()
            assert own == pytest.approx(slope, 1e-4, 1e-4), f"gradient {own}, differences {slope}"
            facts.add("differences")
    return facts


def compare_random_model(seed):
    layer, program, y, inputs = random_model(seed)
    facts = compare(layer, y, inputs)
    program.change()
    return facts | compare(layer, y, inputs)
