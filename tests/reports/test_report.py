"""Frames and plots keep the user's dates and names."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

import torchbellman as tb
from tests.support.helpers import DATA, FAMILIES, close, random_layer
from torchbellman.reports import ahead
from torchbellman.tables.writing import write_csv


@pytest.fixture
def roads():
    table = tb.read_table(DATA / "road_casualties.csv", series="group", inputs="law")
    transition = tb.Level(0.03, fixed=True) + tb.Fourier(12, 2, fixed=True) + tb.Regression("law")
    # With this start and method, the report's states are those of `layer.smooth`.
    layer = tb.BellmanFilterLayer(transition, tb.Poisson(), start="wide")
    tb.fit(layer, table, method="bellman")
    return tb.Report(layer, table)


def draw(figure):
    figure.savefig(io.BytesIO(), format="png")
    return figure


def test_frames_keep_dates_and_names(roads):
    states, components, fitted = roads.states(), roads.components(), roads.fitted()
    assert states.index.names == ["group", "month"]
    assert states.index[192] == ("front seat", pd.Timestamp("1969-01-01"))
    smoothed = roads.layer.smooth(roads.table.y, roads.table.inputs)
    close(states["level_smoothed"], smoothed.mean[..., 0].flatten())
    close(
        states["law_filtered_upper"],
        (
            smoothed.filtered.mean[..., -1] + 1.6448536 * smoothed.filtered.cov[..., -1, -1].sqrt()
        ).flatten(),
        1e-6,
    )
    close(
        np.exp(components[["level", "fourier", "regression"]].sum(axis=1)),
        fitted["casualties_fitted"],
    )
    assert fitted["casualties"].iloc[0] == 1687
    assert roads.residuals()["log_score"].isna().sum() == 3 * 6
    assert list(roads.scores().index) == ["drivers", "front seat", "rear seat"]


def test_future_inputs_are_matched_by_series_and_date(roads):
    months = ["1985-02", "1985-01", "1985-03"]
    future = pd.DataFrame(
        [
            (g, m, int(m != "1985-02"))
            for g in ("rear seat", "drivers", "front seat")
            for m in months
        ],
        columns=["Group", "month", "law"],
    )
    found = roads.forecast(2, future)
    pd.testing.assert_frame_equal(found, roads.forecast(2, {"law": torch.tensor([[1.0, 0.0]])}))
    pd.testing.assert_frame_equal(found, roads.forecast(2, future.drop(columns="Group").head(3)))
    assert found.index[1] == ("drivers", pd.Timestamp("1985-02-01"))
    with pytest.raises(
        ValueError, match="future: expected inputs for group 'drivers', month 1985-04-01"
    ):
        roads.forecast(4, future)


def test_plots_show_the_chosen_series(roads):
    lines = draw(roads.plot_fit("rear seat")).axes[0].lines
    close(lines[0].get_ydata(), roads.table.y[2, :, 0])
    close(lines[1].get_ydata(), roads.fitted().loc["rear seat", "casualties_fitted"])
    assert [axes.get_title("left") for axes in draw(roads.plot_components()).axes] == [
        "level",
        "fourier",
        "regression",
    ]
    with pytest.raises(ValueError, match="series: expected"):
        roads.plot_fit("lorries")


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_frames_and_plots(family):
    layer = random_layer(family, 2, 2)
    report = tb.Report(layer, layer.simulate(12, seed=0).y[0])
    fitted = report.fitted().filter(like="_fitted")
    assert np.isfinite(fitted).all(axis=None)
    assert (fitted.iloc[:, 1] <= fitted.iloc[:, 2]).all()
    assert list(report.forecast(2).index) == [12, 13]
    assert all(
        figure.axes
        for figure in (report.plot_fit(), report.plot_forecast(2), report.plot_diagnostics())
    )


def test_names_stay_text(tmp_path):
    names = ["=HYPERLINK(1)", r"$\frac{$ x^{", "-total"]
    frame = pd.DataFrame(
        {
            "@shop": np.repeat(names, 8),
            "+$day_$": np.tile(np.arange(8), 3),
            "$_^$": np.arange(24) % 5,
        }
    )
    table = tb.read_table(frame, series="@shop", time="+$day_$")
    report = tb.Report(
        tb.BellmanFilterLayer(tb.Structural([tb.Level(name="$a_^$")]), tb.Poisson()), table
    )
    for plot in (
        report.plot_fit,
        report.plot_states,
        report.plot_components,
        report.plot_diagnostics,
    ):
        draw(plot(names[1]))
    draw(report.plot_forecast(3, series=names[1]))
    write_csv(report.fitted(), tmp_path / "fitted.csv")
    written = pd.read_csv(tmp_path / "fitted.csv")
    assert list(written.columns[:2]) == ["'@shop", "'+$day_$"]
    assert set(written["'@shop"]) == {"'=HYPERLINK(1)", names[1], "'-total"}


def test_errors_name_the_users_own_place():
    series = pd.Series([3, -1, 2], pd.date_range("2024-01-01", periods=3, freq="MS", name="month"))
    with pytest.raises(ValueError, match=r"step 1.*\(at month 2024-02-01\)"):
        tb.fit(tb.BellmanFilterLayer(tb.Structural([tb.Level()]), tb.Poisson()), series)


def test_a_frame_and_its_plot_share_one_forecast(monkeypatch):
    calls, forecast = [], ahead.over_draws
    monkeypatch.setattr(ahead, "over_draws", lambda *given: calls.append(1) or forecast(*given))
    layer = tb.BellmanFilterLayer(tb.Level() + tb.Regression("x"), tb.Gaussian())
    report, future = (
        tb.Report(layer, torch.arange(4.0), {"x": torch.arange(4.0)[None]}),
        {"x": torch.zeros(1, 1)},
    )
    before = report.forecast(1, future)["y"].item()
    report.plot_forecast(1, future)
    future["x"] += 5
    close(report.forecast(1, future)["y"].item(), before + 5, 1e-4)
    assert len(calls) == 2


@pytest.mark.parametrize("method", ["laplace", "ep"])
def test_a_forecast_from_the_smoothed_path_is_the_layers_own(method):
    y, x = torch.poisson(torch.full((2, 20, 1), 4.0)), 2000 + torch.randn(2, 23)
    y[0, :3], lengths = torch.nan, [20, 14]
    layer = tb.BellmanFilterLayer(tb.Level(fixed=True) + tb.Regression("x"), tb.Poisson())
    past, future = {"x": x[:, :20]}, {"x": x[:, 20:]}
    tb.fit(layer, y, past, lengths=lengths, method=method)
    report = tb.Report(layer, y, past, lengths=lengths)
    close(report.forecast(3, future)["y"], report._ahead(3, future).draw(1).mean.flatten())
