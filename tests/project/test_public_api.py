"""Programs written against a release keep working. Run this module to list the API."""

import dataclasses
import inspect
import types
import typing

import torchbellman as tb
from tests.support.helpers import ROOT

METHODS = {
    "BellmanFilterLayer": "forward step smooth log_likelihood joint_mode sample_posterior "
    "forecast simulate",
    "Backtest": "to_frame worst plot",
    "Effect": "to_frame summary plot",
    "Forecaster": "summary forecast to_frame write layer report update save load",
    "BellmanLoss": "forward",
    "BellmanRNN": "forward",
    "BellmanModule": "forward save load_from_checkpoint",
    "Diagnostics": "autocorrelation",
    "FilterState": "detach at",
    "Fit": "summary to_frame",
    "Forecast": "quantile interval",
    "Report": " ".join(name for name in vars(tb.Report) if not name.startswith("_")),
    "Structural": "state_names",
    "SwitchingLayer": "forward step smooth log_likelihood forecast simulate",
    "Table": "times frame clock_lag calendar",
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def public_api():
    for name in tb.__all__:
        value = getattr(tb, name)
        if name == "functional":
            yield from (
                f"functional.{each}{signature(getattr(value, each))}" for each in value.__all__
            )
        elif dataclasses.is_dataclass(value):
            yield from (
                f"{name}.{field.name}"
                for field in dataclasses.fields(value)
                if field.name[0] != "_"
            )
        elif name.startswith("Convergence"):
            yield f"{name}: {value.__base__.__name__}"
        else:
            yield f"{name}{signature(value)}"
        for method in METHODS.get(name, "").split():
            yield f"{name}.{method}{signature(getattr(value, method))}"


def test_names_and_signatures_are_as_pinned():
    assert (
        list(public_api())
        == (ROOT / "tests" / "fixtures" / "public_api.txt").read_text().splitlines()
    )


def test_public_signatures_have_real_types():
    """Only options that are passed on may be anything."""
    owners = [getattr(tb, name) for name in tb.__all__ if name != "functional"]
    methods = [getattr(getattr(tb, k), name) for k in METHODS for name in METHODS[k].split()]
    for function in [f for f in owners + methods if "Convergence" not in f.__name__]:
        for parameter in inspect.signature(function).parameters.values():
            kind = parameter.annotation
            is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
            is_open = typing.Any in (typing.get_args(kind) if is_union else [kind])
            assert not is_open or parameter.kind is parameter.VAR_KEYWORD, (function, parameter)


def test_the_reference_covers_every_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    absent = {name for name in tb.__all__ if f"::: torchbellman.{name}\n" not in reference}
    assert absent == {"Newton", "GaussNewton", "BFGS"}  # Listed through their module.


if __name__ == "__main__":
    print(*public_api(), sep="\n")
