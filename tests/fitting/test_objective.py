"""The short cuts of a fit's likelihood give what the plain evaluation gives."""

from unittest import mock

import pytest
import torch

import torchbellman as tb
from tests.support.helpers import all_close, close
from torchbellman.fitting.data import as_table
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.parameters import Vector, learned_entries


def objective_of(transition, family, y, method):
    layer, inputs = tb.BellmanFilterLayer(transition, family), {"x": 2000 + torch.randn(2, 40)}
    y[0, :5] = torch.nan
    for entry in learned_entries(layer):
        entry.value.give_each_series(2)
    vector = Vector(learned_entries(layer), 2, y.device)
    return Objective(layer, as_table(y, inputs, None, [40, 31]), vector, method), vector.read()


def test_one_kernel_equals_the_start_that_is_read_from_the_data():
    y = 1e6 + torch.randn(2, 40, 1)
    objective, x = objective_of(tb.Trend() + tb.ARMA(), tb.Gaussian(), y, "bellman")
    assert objective._in_one_kernel(None, None) is not None
    found = objective(x)
    with mock.patch.object(objective, "_causal", None):
        all_close(found, (objective.value(x), objective.gradients([x])[0]))


@pytest.mark.parametrize(("family", "method"), [(tb.Gaussian, "bellman"), (tb.Poisson, "laplace")])
def test_points_as_copies_of_the_series_equal_them_one_by_one(family, method):
    parts, y = tb.Level() + tb.Seasonal(9) + tb.Regression("x"), torch.randint(9, (2, 40, 1)) * 1.0
    objective, x = objective_of(parts, family(), y, method)
    points = [x + torch.randn_like(x) / 3 for _ in range(3)]
    assert objective.takes_copies
    with mock.patch.multiple(objective, takes_copies=False, _last={}):
        values, gradients = map(torch.stack, zip(*map(objective, points), strict=True))
    close(objective.values(points), values)
    close(objective.gradients(points), gradients, 1e-6)
