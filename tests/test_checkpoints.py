"""Checkpoints load from their path alone, and as data only."""

import sys

import pytest
import torch

import torchbellman as tb
from tests.helpers import DATA, FAMILIES, ROOT, close, random_layer, scalar_layer
from tests.networks import Counts, Forecaster, ragged_panel
from torchbellman.training import checkpoints

pytestmark = pytest.mark.cpu


def saved(network, tmp_path, edit=None):
    path = tmp_path / "model.ckpt"
    tb.BellmanModule(network, optimizer="lbfgs").save(path)
    checkpoint = torch.load(path, weights_only=True)
    if edit is not None:
        edit(checkpoint)
        torch.save(checkpoint, path)
    return path


def assert_round_trip(network, tmp_path, y, inputs=None):
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += torch.rand_like(parameter) / 50
    loaded = tb.BellmanModule.load_from_checkpoint(saved(network, tmp_path))
    assert loaded.optimizer == "lbfgs"
    assert repr(loaded.network) == repr(network)
    assert [p.requires_grad for p in loaded.parameters()] == [
        p.requires_grad for p in network.parameters()
    ]
    assert torch.equal(loaded(y, inputs).mean, tb.BellmanModule(network)(y, inputs).mean)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(family, tmp_path):
    layer = random_layer(family, information=0.7, estimate="mean", solver=tb.Newton(tolerance=1e-3))
    assert_round_trip(layer, tmp_path, layer.simulate(4, 2, seed=0).y)


def test_components_and_parameters_for_each_series(tmp_path):
    torch.set_default_dtype(torch.float32)
    parts = (
        tb.Trend(damping=0.9)
        + tb.Seasonal(3)
        + tb.Fourier(5.5, 1)
        + tb.Cycle(7.0)
        + tb.ARMA([], [0.3])
        + tb.Regression("x")
        + tb.Factors(1)
    )
    layer, (y, inputs, _) = tb.BellmanFilterLayer(parts, tb.Poisson()).double(), ragged_panel()
    for entry in layer.modules():
        if getattr(entry, "learned", False):
            entry.give_each_series(7)
    next(layer.parameters()).requires_grad_(False)
    assert_round_trip(layer, tmp_path, y, inputs)


def test_users_modules(tmp_path):
    y, inputs, _ = ragged_panel()
    assert_round_trip(Forecaster(), tmp_path, y, inputs)
    assert_round_trip(scalar_layer(Counts()), tmp_path, y[:, :4])
    shared = torch.nn.Linear(1, 1)
    tied = tb.BellmanFilterLayer(
        tb.NonlinearTransition(shared, 0.1),
        tb.NonlinearGaussian(shared),
        tb.InitialState(0.0, 1.0),
        solver=tb.GaussNewton(),
    )
    assert_round_trip(tied, tmp_path, y[:, :4])


def test_a_network_with_code_in_it_is_passed_again(tmp_path):
    def build():
        return scalar_layer(
            tb.CustomObservation(lambda state: torch.distributions.Poisson(state.exp()))
        )

    layer = build()
    next(layer.parameters()).data += 1
    with pytest.raises(ValueError, match=r"<lambda>.*pass it as `network`"):
        tb.BellmanModule.load_from_checkpoint(path := saved(layer, tmp_path))
    close(
        tb.BellmanModule.load_from_checkpoint(path, network=build()).layer.transition.matrix,
        layer.transition.matrix,
    )


def test_the_first_format_still_loads():
    layer = tb.BellmanModule.load_from_checkpoint(
        ROOT / "tests" / "fixtures" / "format_1.ckpt"
    ).layer
    estimates = tb.Report(layer, tb.read_table(DATA / "van_drivers.csv", inputs="law")).estimates()
    close(estimates["estimate"], [0.024955, -0.26458], 1e-5)


def test_truncated_damaged_and_foreign_files(tmp_path):
    path = saved(scalar_layer(), tmp_path)
    whole = path.read_bytes()
    for content, message in (
        (b"", "truncated"),
        (whole[: len(whole) // 2], "truncated"),
        (b"month,killed\n", "another kind of file"),
        (whole.replace(b"lbfgs", b"lbfgz"), "checksum"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            tb.BellmanModule.load_from_checkpoint(path)
    for edit, message in (
        (lambda checkpoint: checkpoint.pop("torchbellman"), "no 'torchbellman' entry"),
        (lambda checkpoint: checkpoint["torchbellman"].update(format=3), "format 3.*upgrade"),
        (
            lambda checkpoint: checkpoint["torchbellman"].update(
                network=["ours", "fit", ["dict", []]]
            ),
            "damaged description",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            tb.BellmanModule.load_from_checkpoint(saved(scalar_layer(), tmp_path, edit))


def test_loading_runs_no_code_and_imports_nothing(tmp_path, monkeypatch):
    marker = tmp_path / "ran"

    class Payload:
        def __reduce__(self):
            return open, (str(marker), "w")

    (tmp_path / "named_in_a_checkpoint.py").write_text(f"open({str(marker)!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    for description, message in (
        (Payload(), "more than tensors"),
        (["module", "named_in_a_checkpoint", "Net", ["dict", []]], "not an allowed"),
        (["module", "torch.fx.graph_module", "GraphModule", ["dict", []]], "not an allowed"),
    ):
        path = saved(
            scalar_layer(),
            tmp_path,
            lambda checkpoint, d=description: checkpoint["torchbellman"].update(network=d),
        )
        with pytest.raises(ValueError, match=message):
            tb.BellmanModule.load_from_checkpoint(path)
    hidden = {
        "_instantiator": "named_in_a_checkpoint.build",
        "_class_path": "named_in_a_checkpoint.Net",
    }
    tb.BellmanModule.load_from_checkpoint(
        saved(
            scalar_layer(), tmp_path, lambda checkpoint: checkpoint.update(hyper_parameters=hidden)
        )
    )
    assert not marker.exists()
    assert "named_in_a_checkpoint" not in sys.modules


def test_a_write_that_fails_leaves_the_old_checkpoint(tmp_path):
    path = saved(scalar_layer(), tmp_path)
    before = path.read_bytes()
    with pytest.raises(AttributeError):
        checkpoints.write({"first": torch.ones(1000), "second": lambda: None}, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
