"""Properties that hold for any model and data."""

from typing import NamedTuple

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.helpers import (
    FAMILIES,
    all_close,
    close,
    outputs,
    random_layer,
    values_and_gradients,
    with_gaps,
)

quick = settings(
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
# Lanes would be traced anew for every example, which two of these tests do.
in_blocks = pytest.mark.usefixtures("blocks")


class Case(NamedTuple):
    layer: object
    y: torch.Tensor
    lengths: torch.Tensor
    cut: int


@st.composite
def cases(draw):
    family, seed = draw(st.sampled_from(sorted(FAMILIES))), draw(st.integers(0, 2**16))
    states, signals, batch, steps = [
        draw(st.integers(*span)) for span in ((1, 4), (1, 4), (1, 3), (2, 12))
    ]
    options = {
        "estimate": draw(st.sampled_from(["mode", "mean"])),
        "information": draw(st.sampled_from([None, "fisher"])),
    }
    layer = random_layer(
        family, states, signals, seed, engine=draw(st.sampled_from(["auto", "scan"])), **options
    )
    y = with_gaps(layer.simulate(steps, batch, seed=seed).y, draw(st.sampled_from([0, 0.3])), seed)
    lengths = torch.tensor(draw(st.lists(st.integers(0, steps), min_size=batch, max_size=batch)))
    return Case(layer, y, lengths, draw(st.integers(1, steps - 1)))


@quick
@given(cases())
@pytest.mark.slow
def test_engines_agree(case):
    found = values_and_gradients(case.layer, case.y, lengths=case.lengths)
    case.layer.engine = "loop"
    all_close(found, values_and_gradients(case.layer, case.y, lengths=case.lengths), 1e-6)


@in_blocks
@quick
@given(cases())
def test_order_and_padding_do_not_matter(case):
    layer, y, lengths, _ = case
    padded = torch.cat([y, torch.full_like(y[:, :2], -7.0)], 1).flip(0)
    found = outputs(layer, padded, lengths=lengths.flip(0))
    all_close([value.flip(0)[:, :-2] for value in found], outputs(layer, y, lengths=lengths), 1e-7)


@quick
@given(cases())
@pytest.mark.slow
def test_chunks_equal_the_whole(case):
    layer, y, lengths, cut = case
    whole, first = layer(y, lengths=lengths), layer(y[:, :cut], lengths=lengths.clamp(max=cut))
    second = layer(y[:, cut:], lengths=(lengths - cut).clamp(min=0), state=first.state)
    all_close(
        (*second.state, first.log_likelihood + second.log_likelihood),
        (*whole.state, whole.log_likelihood),
        1e-7,
    )


@in_blocks
@quick
@given(cases())
def test_smoothing_never_widens(case):
    smoothed = case.layer.smooth(case.y, lengths=case.lengths)
    assert torch.linalg.eigvalsh(smoothed.filtered.cov - smoothed.cov).min() > -1e-10
    assert torch.linalg.eigvalsh(smoothed.cov).min() > 0


@in_blocks
@quick
@given(cases())
def test_the_filter_does_not_look_ahead(case):
    layer, y, _, cut = case
    other = torch.cat([y[:, :cut], layer.simulate(y.shape[1] - cut, len(y), seed=1).y], 1)
    for changed, original in zip(outputs(layer, other)[:5], outputs(layer, y), strict=False):
        close(changed[:, :cut], original[:, :cut], 1e-7)
