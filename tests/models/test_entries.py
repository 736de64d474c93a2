"""Single entries that are fixed or tied, and the maps onto correlations and stationary VARs."""

import pickle

import numpy as np
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import array, close
from torchbellman.maths import autoregression
from torchbellman.models.quantities.constraints import Autoregressive, Correlation


def shaken(module, size=0.7):
    for parameter in module.parameters():
        parameter.data += size * torch.randn_like(parameter)
    return module


def test_fixed_entries_stay_and_tied_ones_move_together():
    start = torch.tensor([[0.5, 0.1], [0.3, 0.5]])
    part = tb.LinearTransition(tb.Entries(start, fixed=[(1, 0)], tied=[[(0, 0), (-1, -1)]]), 0.1)
    close(part.matrix, start)
    matrix = shaken(part).matrix
    assert matrix[1, 0] == 0.3 and matrix[0, 0] == matrix[1, 1] != 0.5 and matrix[0, 1] != 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": "zeros"},
        {"fixed": [(0, 0), (2, 1), (0, 2)]},
        {"tied": [[(0, 0), (1, 1), (3, 3)], [(0, 1), (3, 2)]]},
    ],
)
def test_a_covariance_keeps_its_entries_and_stays_one(options):
    start = torch.block_diag(*[torch.tensor([[2.0, 0.5], [0.5, 2.0]])] * 2)
    part = tb.LinearTransition(0.5, entries := tb.Entries(start, **options))
    close(part.cov, start)
    cov = shaken(part, 0.3).cov
    assert torch.equal(cov, cov.T) and torch.linalg.eigvalsh(cov).min() > 0
    assert torch.equal(cov == start, entries.held)
    for group in options.get("tied", ()):
        assert len({cov[position].item() for position in group}) == 1
    slopes = torch.autograd.functional.jacobian(entries.decode, entries.raw).reshape(16, 16)
    assert torch.equal(slopes.abs().sum(0) > 1e-12, entries.free.flatten())
    assert torch.linalg.matrix_rank(slopes) == entries.free.sum()


def test_a_fit_counts_and_shows_only_what_is_learned_and_warns_of_zeros_that_are():
    blocks = torch.block_diag(torch.tensor([[1.0, 0.5], [0.5, 1.0]]), torch.ones(1, 1))
    y = torch.randn(300, 3) @ torch.linalg.cholesky(blocks).T

    def fitted(cov):
        still = tb.LinearTransition(0.0, 0.0, fixed=True)
        return tb.fit(
            tb.BellmanFilterLayer(still, tb.Gaussian([[0.0]] * 3, cov=cov, fixed="design")), y
        )

    found = fitted(tb.Entries(blocks, fixed="zeros"))
    close(found.estimates["observation.cov"], y.T @ y / 300 * (blocks != 0), 1e-5)
    close(found.aic + 2 * found.log_likelihood, 2 * 4)
    assert len(found.to_frame()) == 4
    with pytest.warns(UserWarning, match="observation.cov: its 2 zeros"):
        assert len(fitted(blocks).to_frame()) == 6


def test_one_for_two_quantities_ties_them_in_a_fit_and_in_every_stored_form(tmp_path):
    def build(sd):
        return tb.BellmanFilterLayer(tb.Level(sd) + tb.WhiteNoise(sd), tb.Gaussian(cov=0.0))

    layer, y = build(tb.Entries(0.1)), torch.randn(80).cumsum(0) + torch.randn(80)
    assert list(tb.fit(layer, y).estimates) == ["level.sd"]
    tb.BellmanModule(layer).save(tmp_path / "model.ckpt")
    (loaded := build(tb.Entries(0.1))).load_state_dict(layer.state_dict())
    reopened = tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt").layer
    for same in (loaded, reopened, pickle.loads(pickle.dumps(layer))):
        assert len(list(same.parameters())) == 1
        close(same.log_likelihood(y), build(layer.transition["level"].sd.item()).log_likelihood(y))


def test_an_autoregression_with_fixed_entries_fails_outside_the_stationary_set():
    part = tb.ARMA(ar=tb.Entries([0.5, 0.0, 0.2], fixed="zeros"))
    part.quantities["ar"].raw.data[0] = 0.9
    assert part.ar.isnan().all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.Entries([1.0, 2.0], fixed=[2]), "fixed: expected a list of positions"),
        (lambda: tb.Entries([1.0, 2.0], fixed="ones"), 'fixed: expected "zeros"'),
        (lambda: tb.Entries([1.0, 2.0], tied=[[0, 1]]), "to start equal"),
        (lambda: tb.Level(tb.Entries(-1.0)), "sd: expected finite standard deviations"),
        (lambda: tb.Gaussian(cov=tb.Entries(torch.ones(2, 2))), "full rank"),
        (lambda: tb.Cycle(5.0, own := tb.Entries(0.5), damping=own), "cannot be tied"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_any_raw_numbers_give_a_correlation_and_come_back():
    raw = torch.randn(5, 4, 4).tril(-1)
    value = Correlation().decode(raw, 2)
    assert Correlation().holds(value, 2).all()
    close(Correlation().encode(value, 2), raw)


@pytest.mark.parametrize(("count", "order"), [(1, 3), (3, 1), (2, 3)])
def test_any_raw_numbers_give_a_stationary_var_and_come_back(count, order):
    raw = torch.randn(5, count, count * order)
    value = Autoregressive().decode(raw, 2)
    assert np.abs(np.linalg.eigvals(array(autoregression.companion(value)))).max() < 1
    close(Autoregressive().encode(value, 2), raw, 1e-7)
