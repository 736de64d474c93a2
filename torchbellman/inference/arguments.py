"""Checks the layer's arguments and brings them to one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.maths.checks import advise, is_covariance, require
from torchbellman.maths.linalg import diagonal, identity_like, select, symmetrise
from torchbellman.maths.tracing import can_read, changed, is_transformed, known_true
from torchbellman.models.call import GAP, Call, GivenInputs


class Arguments(NamedTuple):
    """The arguments of a call, as the user gave them. `last_time` is what `timed` adds."""

    y: Any
    inputs: GivenInputs | None = None
    mask: Any = None
    lengths: Any = None
    state: Any = None
    times: Any = None
    last_time: Tensor | None = None


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = value.to_numpy() if hasattr(value, "to_numpy") else value
            # A copy, since torch takes neither read-only arrays nor negative strides.
            value = torch.as_tensor(
                value.copy() if hasattr(value, "strides") else value, device=device
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{name}: expected a tensor or an array of numbers ({error})"
            ) from error
    if value.is_complex():
        raise ValueError(f"{name}: expected real numbers, got {value.dtype}")
    return value


def with_all_axes(
    data: Arguments, device: torch.device | None, takes_images: bool = False
) -> tuple[Arguments, bool]:
    """The data with y and any mask as (batch, time, columns), and whether y had a batch axis."""
    y = as_tensor(data.y, "y", device)
    if takes_images and y.ndim > 3:
        mask = None if data.mask is None else as_tensor(data.mask, "mask", y.device)
        if mask is not None and mask.shape == y.shape:
            data = changed(data, mask=mask.flatten(2))
        y = y.flatten(2)
    if not 1 <= y.ndim <= 3 or (y.ndim > 1 and y.shape[-1] == 0):
        raise ValueError(
            "y: expected shape (batch, time, columns), (time, columns) or (time,), got "
            f"{tuple(y.shape)}"
        )
    mask, lengths, batched = data.mask, data.lengths, y.ndim == 3
    if mask is not None:
        mask = as_tensor(mask, "mask", y.device)
        if mask.dtype != torch.bool or (
            mask.shape != y.shape and (y.ndim == 1 or mask.shape != y.shape[:-1])
        ):
            raise ValueError(
                "mask: expected booleans, true where observed, in the shape of y, "
                f"{tuple(y.shape)}, "
                f"or without its columns; got {mask.dtype} {tuple(mask.shape)}"
            )
        mask = mask if mask.ndim == y.ndim > 1 else mask[..., None]
        mask = (mask if batched else mask[None]).to(y.device)
    y = y if batched else y[None] if y.ndim == 2 else y[None, :, None]
    if lengths is not None:
        lengths = as_tensor(lengths, "lengths", y.device).to(y.device)
        lengths = lengths if batched else lengths.reshape(-1)
        if (
            lengths.shape != y.shape[:1]
            or (lengths.is_floating_point() and len(y))
            or lengths.dtype == torch.bool
        ):
            raise ValueError(
                f"lengths: expected {y.shape[0]} integers, one for each series, "
                f"got {lengths.dtype} {tuple(lengths.shape)}"
            )
        lengths = lengths.long().clone()  # The backward pass reads them, unseen by autograd.
        valid = (lengths >= 0) & (lengths <= y.shape[1])
        require(
            valid[:, None], lengths[:, None], "lengths", "numbers from 0 to the number of steps"
        )
    return changed(data, y=y, mask=mask, lengths=lengths), batched


def _widened(y: Tensor, dtype: torch.dtype) -> Tensor:
    if can_read() and not is_transformed() and y.is_cpu and y.dtype != dtype and y.numel() > 2**18:
        import numpy

        # NumPy asks for huge pages; faulting in torch's small ones would take longer than the copy.
        return torch.from_numpy(numpy.empty(y.shape)).copy_(y)
    return y.to(dtype)


def blanked(y: Tensor, mask: Tensor | None = None, lengths: Tensor | None = None) -> Tensor:
    """y with NaN wherever it is masked or padding."""
    if mask is not None:
        y = select(mask, y, torch.nan)
    if lengths is not None:
        y = select(torch.arange(y.shape[1], device=y.device) < lengths[:, None], y, torch.nan)
    return y


def warn_of_computed_gaps(data: Arguments) -> None:
    """For a y that came out of a network, where NaN is more likely a fault than a gap."""
    is_meant = blanked(torch.zeros_like(data.y), data.mask, data.lengths).isnan()
    advise(
        is_meant | ~data.y.isnan(),
        "y has a gradient and holds NaN, which is read as missing. Has the network that "
        "computes it diverged? To mark real gaps, pass `mask`",
    )


def checked_y(data: Arguments, call: Call) -> Tensor:
    """In working precision, and `blanked`."""
    y = blanked(_widened(data.y, call.work), data.mask, data.lengths)
    if not known_true(y.detach().nansum().isfinite()):  # The sum is the quick way to be sure.
        require(~y.isinf(), y, "y", "finite numbers, or NaN where missing")
    return y


def checked_inputs(
    inputs: GivenInputs | None, call: Call, lengths: Tensor | None, label: str = "inputs"
) -> dict[str, Tensor]:
    """`inputs` as finite tensors, with their padding overwritten by real entries."""
    if inputs is None:
        return {}
    if not isinstance(inputs, Mapping):
        raise ValueError(
            f"{label}: expected a mapping of names to tensors, got {type(inputs).__name__}"
        )
    checked = {}
    for key, given in inputs.items():
        name = f"{label}[{key!r}]"
        value = as_tensor(given, name, call.device)
        if value.device != call.device:
            raise ValueError(f"{name} is on {value.device} but the data are on {call.device}")
        call.check_leading(value, name)
        if key == GAP and value.ndim != 2:
            raise ValueError(f"{name}: expected shape (batch, time), got {tuple(value.shape)}")
        if key == GAP or (
            value.is_floating_point() and (value is not given or value.element_size() < 4)
        ):
            value = value.to(call.dtype)
        if lengths is not None and value.shape[1] > 1 and call.batch > 0:
            spans = lengths if len(value) > 1 else lengths.amax(0, keepdim=True)
            filler = value.detach()[:, :1].index_select(0, spans.argmax(0, keepdim=True))
            value = select(
                torch.arange(call.steps, device=call.device) < spans[:, None], value, filler
            )
        if value.is_floating_point():
            require(value.isfinite(), value, name, "finite numbers; only y may have gaps")
        if key == GAP:
            require(value >= 0, value, name, "gaps from zero up")
        checked[key] = value
    return checked


def checked_state(state: Any, call: Call) -> tuple[Tensor, Tensor]:
    """A `FilterState` as initial moments."""
    if not isinstance(state, (tuple, list)) or len(state) != 2:
        raise ValueError(
            f"state: expected the `state` of an earlier result, got {type(state).__name__}"
        )
    mean, cov = [as_tensor(part, "state", call.device).to(call.device, call.work) for part in state]
    if mean.ndim == 1:
        mean, cov = mean[None], cov[None]
    if (
        mean.ndim != 2
        or (len(mean) != 1 and mean.shape[0] != call.batch)
        or cov.shape != (*mean.shape, mean.shape[1])
    ):
        raise ValueError(
            f"state: expected a mean ({call.batch}, states) and a cov ({call.batch}, states, "
            "states), "
            f"got {tuple(mean.shape)} and {tuple(cov.shape)}"
        )
    mean, cov = mean[:, None], cov[:, None]
    require(mean.isfinite(), mean, "state.mean", "finite numbers")
    return mean, cov


def check_carried_cov(cov: Tensor, noise: Tensor) -> Tensor:
    """A filter's own covariance may be rounding alone, so the noise helps to set its scale."""
    scale = diagonal(cov.detach()).abs().amax(-1) + diagonal(noise[:, :1].detach()).sum(-1).sum(
        1, keepdim=True
    )
    slack = (1e-7 * scale + 1e-9)[..., None, None] * identity_like(cov)
    valid = is_covariance(cov + slack, torch.finfo(cov.dtype).eps)
    require(
        valid,
        cov.expand(len(valid), -1, -1, -1),
        "state.cov",
        "a positive semi-definite covariance",
    )
    return symmetrise(cov)
