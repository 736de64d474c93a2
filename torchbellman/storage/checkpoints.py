"""The checkpoint format: Lightning's, with one more entry that describes the model."""

import copy
import io
import pickle
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

import fsspec
import torch
from torch import nn

from torchbellman.maths.torch_internals import EXTRA_STATE
from torchbellman.storage.description import describe, rebuild
from torchbellman.storage.inertness import NotStorableError, inert
from torchbellman.tables.writing import is_url, replacing

KEY = "torchbellman"
SETTINGS = ("optimizer", "lr", "method")
FORMAT = 5
# Earlier ones lack buffers of the layer, which it makes up for itself.
_READABLE = (1, 2, 3, 4, 5)


def entry_for(network: nn.Module, settings: dict[str, Any]) -> dict[str, Any]:
    frozen = [name for name, parameter in network.named_parameters() if not parameter.requires_grad]
    entry = {"format": FORMAT, "settings": settings, "frozen": frozen}
    try:
        return entry | {"network": describe(network)}
    except (NotStorableError, RecursionError) as error:
        return entry | {"network": None, "obstacle": str(error)}


def network_from(checkpoint: dict[str, Any], label: object = "the checkpoint") -> nn.Module:
    """The network with the checkpoint's structure and dtypes. Its values are yet to be loaded."""
    entry = checkpoint[KEY]
    if entry.get("network") is None:
        raise ValueError(
            f"{label} holds the weights but not the network, since that has code in it "
            f"({entry.get('obstacle')}); build it and pass it as `network`"
        )
    try:
        with inert(network := rebuild(entry["network"])):
            for name, tensor in network.state_dict(keep_vars=True).items():
                if name.rpartition(".")[2] != "record" or tensor.is_floating_point():
                    tensor.data = tensor.data.to(checkpoint["state_dict"][f"network.{name}"].dtype)
            for name in entry["frozen"]:
                network.get_parameter(name).requires_grad_(False)
    except NotStorableError as error:
        raise ValueError(
            f"{label} cannot be rebuilt ({error}); build the network and pass it as `network`"
        ) from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{label} has a damaged description of its network ({error!r})") from error
    return network


def without_extra_states(weights: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Only a class's own code can read these. A rebuilt module has its attributes already."""
    kept = copy.copy(weights)
    for name in weights:
        if name.startswith(prefix) and name.endswith(f".{EXTRA_STATE}"):
            del kept[name]
    return kept


def is_plain(value: Any) -> bool:
    """Whether it loads as data."""
    if type(value) is dict:
        return is_plain([*value.items()])
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str, torch.Tensor)


def read(source: Any, map_location: Any = "cpu") -> dict[str, Any]:
    """The checkpoint at a path or URL or in a binary file, without running anything in it."""
    file = source
    if is_url(source):
        with fsspec.open(str(source), "rb") as remote:
            file = io.BytesIO(remote.read())
    try:
        with zipfile.ZipFile(file) as archive:
            damaged = archive.testzip()
    except zipfile.BadZipFile:
        raise ValueError(
            f"{source} is not a whole checkpoint: it is truncated, or another kind of file"
        ) from None
    if damaged is not None:
        raise ValueError(f"{source} is a damaged checkpoint: {damaged} fails its checksum")
    if hasattr(file, "seek"):
        file.seek(0)
    try:
        checkpoint = torch.load(file, map_location=map_location, weights_only=True)
    except (pickle.UnpicklingError, RuntimeError):
        raise ValueError(
            f"{source} is not a torchbellman checkpoint: it holds more than tensors and plain data"
        ) from None
    entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if (
        not isinstance(entry, dict)
        or "state_dict" not in checkpoint
        or not isinstance(entry.get("settings"), dict)
    ):
        raise ValueError(f"{source} is not a torchbellman checkpoint: it has no {KEY!r} entry")
    if entry.get("format") not in _READABLE:
        raise ValueError(
            f"{source} has checkpoint format {entry.get('format')!r}, and this release reads "
            f"formats up to {FORMAT}; upgrade torchbellman"
        )
    return checkpoint


def write(checkpoint: dict[str, Any], path: str | Path) -> None:
    with replacing(path) as file:
        torch.save(checkpoint, file)


def write_layer(layer: nn.Module, method: str, path: str | Path) -> None:
    """What a new `BellmanModule` would save, without the seconds that Lightning takes to load."""
    checkpoint = {
        "state_dict": layer.state_dict(prefix="network."),
        "pytorch-lightning_version": metadata.version("lightning"),
        KEY: entry_for(layer, {"optimizer": "adam", "lr": None, "method": method}),
    }
    write(checkpoint, path)
