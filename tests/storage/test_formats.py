"""What a release has stored opens whole, with the numbers that it gave then.

Each fixture holds, for every model below, its data, a `state_dict`, a pickle, a checkpoint, and
what `numbers` gave. Run this module to store those of the current format.
"""

import io
import pickle
import tempfile
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import ROOT, all_close, close
from torchbellman.storage.checkpoints import FORMAT

MODELS = {
    "counts": lambda: (tb.Level() + tb.Seasonal(3), tb.Poisson()),
    "regression": lambda: (tb.Level() + tb.Regression("x"), tb.NegativeBinomial()),
    "each": lambda: (tb.Trend() + tb.Regression("x"), tb.Gaussian()),
    "walk": lambda: (tb.LinearTransition(1.0, 1.0, fixed="matrix"), tb.Gaussian()),
}


def fixture_of(version):
    return ROOT / "tests" / "fixtures" / f"format_{version}_layers.pt"


def stored(version, name):
    return torch.load(fixture_of(version), weights_only=True)[name]


def build(name, **options):
    if name == "regimes":
        layers = [tb.BellmanFilterLayer(tb.Level(), tb.Poisson(intercept=0.0)) for _ in range(2)]
        return tb.SwitchingLayer(layers, shared="level", memory=2).double()
    if name == "timed":
        parts = tb.Level() + tb.Matern(1.5, "3h") + tb.QuasiPeriodic("1D", harmonics=2)
        return tb.BellmanFilterLayer(parts, tb.Gaussian()).double()
    return tb.BellmanFilterLayer(*MODELS[name](), **options).double()


@torch.no_grad()
def numbers(layer, y, x):
    smoothed, future = layer.smooth(y, inputs := {"x": x}), {"x": x[:, :2]}
    result = smoothed.filtered
    return [
        *(result.mean, result.cov, result.log_likelihood, smoothed.mean),
        layer.log_likelihood(y, inputs, method="laplace"),
        layer.forecast(y, 2, inputs, future_inputs=future).state_mean,
    ]


@torch.no_grad()
def of_regimes(layer, y):
    return [layer.smooth(y).probabilities, layer.forecast(y, 2).state_mean]


def reopened(entry, name, route, folder):
    if route == "pickle":
        return torch.load(io.BytesIO(entry["pickle"].numpy().tobytes()), weights_only=False)
    if route == "checkpoint":
        (folder / "model.ckpt").write_bytes(entry["checkpoint"].numpy().tobytes())
        return tb.BellmanModule.load_from_checkpoint(folder / "model.ckpt").layer
    layer = build(name)
    layer.load_state_dict(entry["state_dict"])
    return layer


@pytest.mark.parametrize("route", ["state_dict", "pickle", "checkpoint"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_stored_layer_gives_its_numbers_and_again_once_saved_anew(version, name, route, tmp_path):
    entry = stored(version, name)
    layer = reopened(entry, name, route, tmp_path)
    tb.BellmanModule(layer).save(tmp_path / "again.ckpt")
    for same in (layer, tb.BellmanModule.load_from_checkpoint(tmp_path / "again.ckpt").layer):
        *exact, forecast = numbers(same, entry["y"], entry["x"])
        all_close(exact, entry["numbers"][:-1], 1e-7)
        # Those stored from EP are themselves up to 3.3e-7 from its fixed point.
        close(forecast, entry["numbers"][-1], 1e-6 if same._model().record.method == "ep" else 1e-7)


@pytest.mark.parametrize("route", ["state_dict", "pickle", "checkpoint"])
@pytest.mark.parametrize("version", range(5, FORMAT + 1))
def test_a_stored_layer_in_continuous_time(version, route, tmp_path):
    entry = stored(version, "timed")
    layer = reopened(entry, "timed", route, tmp_path)
    close(layer.smooth(entry["y"], times=entry["x"]).mean, entry["numbers"], 1e-7)
    with pytest.warns(RuntimeWarning, match="fitted at uneven times"), pytest.raises(ValueError):
        layer(entry["y"])


@pytest.mark.parametrize("route", ["state_dict", "pickle", "checkpoint"])
@pytest.mark.parametrize("version", range(5, FORMAT + 1))
def test_a_stored_layer_with_regimes(version, route, tmp_path):
    entry = stored(version, "regimes")
    layer = reopened(entry, "regimes", route, tmp_path)
    all_close(of_regimes(layer, entry["y"]), entry["numbers"], 1e-7)
    assert len(list(layer.parameters())) == 4


def test_the_wide_start_is_that_of_format_1():
    entry, layer = stored(1, "walk"), build("walk", start="wide")
    layer.load_state_dict(build("walk").state_dict() | entry["state_dict"])
    all_close(numbers(layer, entry["y"], entry["x"]), entry["numbers"])


def test_a_new_fit_upgrades_a_layer_of_format_1():
    entry = stored(1, "regression")
    old, new = [
        tb.fit(layer, entry["y"], {"x": entry["x"]})
        for layer in (reopened(entry, "regression", "pickle", None), build("regression"))
    ]
    assert old.method == new.method == "ep"
    close(old.log_likelihood, new.log_likelihood, 1e-5)


def test_a_damaged_record_is_named():
    weights = stored(FORMAT, "counts")["state_dict"]
    with pytest.raises(ValueError, match="record is damaged"):
        build("counts").load_state_dict(weights | {"record": weights["record"][:-3]})


TABLES = pickle.loads((ROOT / "tests" / "fixtures" / "format_1_tables.pickle").read_bytes())


@pytest.mark.parametrize("name", TABLES)
def test_a_table_that_was_pickled_before_calendars_has_its_times_and_forecasts(name):
    table, entry = pickle.loads(TABLES[name]["table"]), TABLES[name]
    for same in (table, pickle.loads(pickle.dumps(table))):
        assert list(map(str, same.times(1))) == entry["times"]
        assert list(map(str, same.times(1, 3))) == entry["ahead"]
    layer = tb.BellmanFilterLayer(tb.Level() + tb.Regression("x"), tb.Gaussian())
    future = {"x": torch.ones(1, 3)}
    expected = layer.forecast(table.y, 3, table.inputs, lengths=table.lengths, future_inputs=future)
    if name != "rows":
        future = pd.DataFrame({"time": table.times(1, 3), "x": 1.0})
        assert table.steps_before(table.times(1)[4], "time").tolist() == [6, 4]
    close(tb.Report(layer, table).forecast(3, future)["y"], expected.mean.flatten())


def store(name, folder):
    is_timed = name == "timed"
    source = {"timed": "walk", "regimes": "counts"}.get(name, name)
    y, x = [stored(1, source)[key] for key in ("y", "x")]
    x = 3600 * x.abs().cumsum(1) if is_timed else x
    options = {"per_series": name == "each", "uncertainty": name == "counts"}
    tb.fit(layer := build(name), y, **{"times": x} if is_timed else {"inputs": {"x": x}}, **options)
    tb.BellmanModule(layer).save(folder / "checkpoint")
    torch.save(layer, folder / "pickle")
    files = {key: bytearray((folder / key).read_bytes()) for key in ("pickle", "checkpoint")}
    if is_timed:
        found = layer.smooth(y, times=x).mean.detach()
    else:
        found = of_regimes(layer, y) if name == "regimes" else numbers(layer, y, x)
    return {
        "y": y,
        "x": x,
        "state_dict": layer.state_dict(),
        **{key: torch.frombuffer(content, dtype=torch.uint8) for key, content in files.items()},
        "numbers": found,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place, fixture_of(FORMAT).open("xb") as file:
        torch.save({name: store(name, Path(place)) for name in (*MODELS, "timed", "regimes")}, file)
