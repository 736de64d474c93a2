"""Checkpoints load from their path alone, and as data only."""

import sys

import pytest
import torch

import torchbellman as tb
from tests.support.helpers import DATA, FAMILIES, ROOT, close, random_layer, scalar_layer, trainer
from tests.support.networks import Counts, Forecaster, ragged_panel
from torchbellman.maths.torch_internals import HOOKS
from torchbellman.storage import checkpoints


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
        (lambda checkpoint: checkpoint["torchbellman"].update(format=99), "format 99.*upgrade"),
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


CALLS = []


class Spy(torch.nn.Module):
    """Notes any of its methods that runs."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))


def _noting(name):
    def method(self, *arguments, **keywords):
        CALLS.append(name)
        inherited = getattr(torch.nn.Module, name, None) if "extra" not in name else None
        return inherited(self, *arguments, **keywords) if inherited and name != "forward" else 1

    return method


for _name in (
    *(
        "forward",
        "__setstate__",
        "__setattr__",
        "__getattr__",
        "__len__",
        "__contains__",
        "__hash__",
    ),
    *("state_dict", "_load_from_state_dict", "get_extra_state", "set_extra_state", "_apply"),
    *("named_modules", "named_parameters", "children", "train", "extra_repr"),
):
    setattr(Spy, _name, _noting(_name))

SPY = ["module", __name__, "Spy", ["dict", []]]


def with_attribute(name, value):
    return lambda checkpoint: checkpoint["torchbellman"]["network"][-1][1].append([name, value])


def test_no_method_of_a_users_class_runs_while_it_loads(tmp_path):
    network = Forecaster()
    network.spy = Spy()
    path = saved(network, tmp_path)
    CALLS.clear()
    loaded = tb.BellmanModule.load_from_checkpoint(path, map_location="cpu")
    assert CALLS == []
    assert type(loaded.network.spy) is Spy and loaded.network.spy.weight == 1


@pytest.mark.parametrize(
    "edit",
    [
        *[with_attribute(name, ["OrderedDict", [[0, SPY]]]) for name in HOOKS],
        *[
            with_attribute(name, SPY)
            for name in ("forward", "state_dict", "_apply", "_compiled_call_impl", "__class__")
        ],
        lambda checkpoint: checkpoint["torchbellman"].update(
            network=["ours", "Level", ["dict", [["name", SPY]]]]
        ),
    ],
)
def test_a_file_cannot_have_a_module_called(edit, tmp_path):
    path = saved(Forecaster(), tmp_path, edit)
    CALLS.clear()
    with pytest.raises(ValueError, match=r"a hook on|in the place of|damaged"):
        tb.BellmanModule.load_from_checkpoint(path)
    assert CALLS == []


class Packing(torch.nn.Linear):
    def __getstate__(self):
        return {"packed": super().__getstate__()}


def test_a_class_with_its_own_pickling_is_stored_without_it(tmp_path):
    layer = tb.BellmanFilterLayer(
        tb.NonlinearTransition(Packing(1, 1), 0.1), tb.Poisson(), tb.InitialState(0.0, 1.0)
    )
    assert_round_trip(layer, tmp_path, torch.ones(3))
    old = {"network": ["module", __name__, "Packing", ["dict", []]]}
    path = saved(layer, tmp_path, lambda checkpoint: checkpoint["torchbellman"].update(old))
    with pytest.raises(ValueError, match=r"only the code of Packing.*pass it as `network`"):
        tb.BellmanModule.load_from_checkpoint(path)


class Weekly(tb.Seasonal):
    def __init__(self, note):
        super().__init__(7, name="weekly")
        self.note = note


class Scaled(tb.Poisson):
    def __init__(self):
        super().__init__(intercept=0.5)
        self.scale = torch.nn.Linear(1, 1)
        self.register_buffer("floor", torch.ones(1), persistent=False)

    def forward(self, state, inputs):
        rate = self.scale(state[..., :1] / 1000).exp() + self.floor + inputs["x"][..., None].abs()
        return torch.distributions.Poisson(rate)


class Exposed(torch.nn.Module):
    def forward(self, state, inputs):
        return torch.distributions.Poisson((state + inputs["x"][..., None]).exp())


class Careful(tb.Newton):
    pass


class Layer(tb.BellmanFilterLayer):
    def __init__(self, observation):
        super().__init__(tb.Level() + Weekly("a note"), observation, solver=Careful(max_steps=500))


def test_subclasses_of_our_classes(tmp_path):
    y, inputs, _ = ragged_panel()
    y, inputs = y[:, :3], {"x": inputs["x"][:, :3]}
    assert_round_trip(scalar_layer(tb.CustomObservation(Exposed())), tmp_path, y, inputs)
    assert_round_trip(Layer(Scaled()), tmp_path, y, inputs)
    loaded = tb.BellmanModule.load_from_checkpoint(tmp_path / "model.ckpt").network
    assert (type(loaded), type(loaded.solver), loaded.solver.max_steps) == (Layer, Careful, 500)
    assert loaded.transition["weekly"].note == "a note"
    assert "observation.floor" not in loaded.state_dict()


def test_a_subclass_of_the_module_gets_its_hooks_and_hyperparameters(tmp_path):
    class Own(tb.BellmanModule):
        def __init__(self, period):
            super().__init__(tb.BellmanFilterLayer(tb.Level() + tb.Seasonal(period), tb.Poisson()))
            self.save_hyperparameters()

        def on_save_checkpoint(self, checkpoint):
            super().on_save_checkpoint(checkpoint)
            checkpoint["note"] = 7

        def on_load_checkpoint(self, checkpoint):
            super().on_load_checkpoint(checkpoint)
            self.note = checkpoint["note"]

    class Wrapping(tb.BellmanModule):
        def __init__(self, layer, **options):
            super().__init__(layer, **options)

    next((module := Own(3)).parameters()).data += 1
    module.save(tmp_path / "own.ckpt")
    for kind in (Wrapping, Own):
        loaded = kind.load_from_checkpoint(tmp_path / "own.ckpt")
        close(loaded.layer.transition["level"].sd, module.layer.transition["level"].sd)
    assert loaded.note == 7


def test_urls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, data = tb.BellmanModule(scalar_layer()), tb.SeriesDataModule(torch.ones(2, 9, 1))
    (run := trainer(max_epochs=1)).fit(module, data)
    run.save_checkpoint("memory://runs/trained.ckpt")
    module.save("memory://runs/saved.ckpt")
    trainer(max_epochs=2).fit(tb.BellmanModule(), data, ckpt_path="memory://runs/trained.ckpt")
    assert list(tmp_path.iterdir()) == []
    module.save(local := (tmp_path / "new" / "model.ckpt").as_uri())
    for url in ("memory://runs/trained.ckpt", "memory://runs/saved.ckpt", local):
        loaded = tb.BellmanModule.load_from_checkpoint(url)
        close(loaded.layer.transition.matrix, module.layer.transition.matrix)


def test_a_write_that_fails_leaves_the_old_checkpoint(tmp_path):
    path = saved(scalar_layer(), tmp_path)
    before = path.read_bytes()
    with pytest.raises(AttributeError):
        checkpoints.write({"first": torch.ones(1000), "second": lambda: None}, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
