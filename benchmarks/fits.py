"""Whether a default fit reaches the maximum, over components, families, priors and units.

Each is compared with the best of 20 random starts and one at the truth, and with statsmodels where
that has the model. The random starts lie about the truth: each raw parameter is moved by a normal
with the sd 1.5, or by its own size if it has units.
"""

import argparse
import copy
import time
import warnings
from collections import Counter
from typing import NamedTuple

import torch

import torchbellman as tb
from benchmarks.common import print_header, print_row
from benchmarks.fit_models import GAUSSIAN, MODELS, OWN_MODULES
from torchbellman.fitting.parameters import learned_entries

UNITS = (1.0, 1e-4, 1e5, 1.0, 30.0)
STARTS, NEAR = 20, 0.1


class Trial(NamedTuple):
    truth: tb.BellmanFilterLayer
    y: torch.Tensor
    inputs: dict


def trials_of(model, seed):
    """Users' modules cannot be fitted as a batch, so they get fewer."""
    for number, unit in enumerate(UNITS[:3] if model in OWN_MODULES else UNITS):
        torch.manual_seed(1000 * seed + 10 * MODELS.index(model) + number)
        truth = model.truth(unit if model in GAUSSIAN else 1.0)
        inputs = {name: torch.randn(1, model.steps) for name in "xz"}
        size = len(truth.transition.state_names(1))
        first = torch.zeros(size)
        if isinstance(truth.transition, tb.Structural) and truth.transition.roles(size).levels:
            first[0] = 10 * unit if model in GAUSSIAN else 1.5
        # The first steps are dropped, so that stationary states have reached their law.
        early = 0 if first.any() else 300
        longer = {name: torch.cat([torch.randn(1, early), x], 1) for name, x in inputs.items()}
        state = tb.FilterState(first, torch.zeros(size, size))
        y = truth.simulate(early + model.steps, 1, longer, state=state).y[:, early:]
        yield Trial(truth, y, inputs)


def _raw_starts(truth):
    found = []
    for entry in learned_entries(truth):
        raw, has_units = entry.parameter.detach(), entry.value and not entry.is_constrained
        moves = torch.randn(STARTS, *raw.shape) * (raw.abs() if has_units else 1.5)
        found.append(torch.cat([raw[None], raw + moves]))
    return found


def best_of_many(model, trial, method):
    """The greatest height from all those starts."""
    starts, layer = _raw_starts(trial.truth), copy.deepcopy(trial.truth)
    how = {"method": method, "priors": model.priors, "start": "current", "progress": False}
    how |= {"standard_errors": False, "uncertainty": False, "max_iterations": 400}
    if model not in OWN_MODULES:
        for entry, raw in zip(learned_entries(layer), starts, strict=True):
            entry.value.raw = torch.nn.Parameter(raw)
        copies = trial.y.expand(STARTS + 1, -1, -1)
        return float(tb.fit(layer, copies, trial.inputs, per_series=True, **how)._height.max())
    heights = []
    for raws in zip(*starts, strict=True):
        for entry, raw in zip(learned_entries(layer), raws, strict=True):
            entry.parameter.data.copy_(raw)
        try:
            heights.append(float(tb.fit(layer, trial.y, trial.inputs, **how)._height))
        except ValueError:  # The filter fails at this start.
            continue
    return max(heights)


def behind_statsmodels(model, trial, fit):
    if model.peer is None:
        return None
    peer = model.peer(trial.y[0].squeeze(-1).numpy(), trial.inputs["x"][0].numpy())
    figures = fit.conditional_log_likelihood, fit.diffuse_log_likelihood, fit.log_likelihood
    own = next(figure for figure in figures if figure is not None)
    return peer.fit(disp=0, maxiter=200).llf - float(own)


class Outcome(NamedTuple):
    behind: float
    behind_peer: float | None
    says_so: bool
    seconds: float


def outcome_of(model, trial, best=best_of_many):
    layer, began = model.default(), time.perf_counter()
    how = {"method": model.method, "priors": model.priors, "progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tb.fit(layer, trial.y, trial.inputs, **how)
        seconds = time.perf_counter() - began
        has_warned = any("restarts" in str(warning.message) for warning in caught)
        says_so = has_warned or not fit.converged or "restarts" in fit.summary()
        behind = best(model, trial, fit.method) - float(fit._height)
        return Outcome(behind, behind_statsmodels(model, trial, fit), says_so, seconds)


def tally(outcomes):
    found = Counter()
    for own in outcomes:
        has_peer = own.behind_peer is not None
        is_short = not own.behind < NEAR or (has_peer and own.behind_peer > NEAR)
        found.update(
            {
                "Fits": 1,
                "Within 0.1 of the best": int(not is_short),
                "Short, in silence": int(is_short and not own.says_so),
                "Speak of other maxima": int(own.says_so),
                "In statsmodels too": int(has_peer),
                "Above it": int(has_peer and own.behind_peer < -NEAR),
                "Below it": int(has_peer and own.behind_peer > NEAR),
            }
        )
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--share", type=int, nargs=2, default=(0, 1), help="this of so many parts")
    options, everything = parser.parse_args(), []
    torch.set_default_dtype(torch.float64)
    names = list(tally([Outcome(0.0, None, False, 0.0)]))
    print_header("Model", *names, "Furthest behind", "Median seconds")

    def show(name, outcomes):
        seconds = sorted(own.seconds for own in outcomes)[len(outcomes) // 2]
        furthest = max(own.behind for own in outcomes)
        print_row(name, *map(tally(outcomes).get, names), f"{furthest:.3f}", f"{seconds:.1f}")

    for model in MODELS[options.share[0] :: options.share[1]]:
        outcomes = [outcome_of(model, trial) for trial in trials_of(model, options.seed)]
        show(model.name, outcomes)
        everything += outcomes
    show("all", everything)


if __name__ == "__main__":
    main()
