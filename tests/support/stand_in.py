"""A device for machines that have none: its tensors say "meta", and hold real values.

Like a GPU, it refuses to mix with the CPU, and its sampler of counts stops at 2^32. It counts
what crosses between the two.
"""

from contextlib import ExitStack

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

DEVICE = torch.device("meta")
LARGEST_EIGEN_BATCH = 2**14
aten = torch.ops.aten
_CROSSING = (aten.copy_, aten._to_copy, aten.index, aten.index_put_, aten._index_put_impl_)


def _tensors_in(values):
    groups = [value if isinstance(value, list | tuple) else [value] for value in values]
    return [value for group in groups for value in group if isinstance(value, torch.Tensor)]


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, local.shape, dtype=local.dtype, device=DEVICE, **layout
        )
        remote.local = local
        return remote

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _Operators(float64=True).__torch_dispatch__(operator, types, args, kwargs)

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"Remote({self.local})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo):
        return self.detach().clone()


class _Operators(TorchDispatchMode):
    def __init__(self, float64):
        super().__init__()
        self.float64, self.crossings = float64, []

    def _check(self, operator, tensors, ends_remote, outputs):
        sides = {
            isinstance(tensor, Remote)
            for tensor in tensors
            if tensor.ndim or isinstance(tensor, Remote)
        }
        if len(sides) == 2 and operator.overloadpacket not in _CROSSING:
            raise RuntimeError(f"{operator} got tensors on two devices")
        is_upload = operator.overloadpacket is aten._to_copy and ends_remote and not sides
        if (
            len(sides | {ends_remote}) == 2
            or is_upload
            or operator is aten._local_scalar_dense.default
        ):
            self.crossings.append(operator)
        if ends_remote and not self.float64 and any(t.dtype == torch.float64 for t in outputs):
            raise TypeError(f"{operator}: this device has no float64")
        if operator is aten._linalg_eigh.default:
            assert tensors[0].shape[:-2].numel() <= LARGEST_EIGEN_BATCH

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = _tensors_in([*args, *kwargs.values()])
        remote = [tensor for tensor in tensors if isinstance(tensor, Remote)]
        asked = kwargs.get("device")
        ends_remote = bool(remote) if asked is None else torch.device(asked) == DEVICE
        if not (remote or ends_remote):
            return operator(*args, **kwargs)
        kwargs |= {} if asked is None else {"device": torch.device("cpu")}
        local_args, kwargs = tree_map_only(Remote, lambda tensor: tensor.local, (args, kwargs))
        result = operator(*local_args, **kwargs)
        outputs = _tensors_in([result])
        self._check(operator, tensors, ends_remote, outputs)
        if operator is aten.poisson.default:
            result = result.clamp(max=2**32 - 1)
        if operator._schema.is_mutable and outputs and outputs[0].shape == args[0].shape:
            return args[0]
        return tree_map_only(torch.Tensor, Remote, result) if ends_remote else result


class _Constructors(TorchFunctionMode):
    """These would make a meta tensor without asking any operator."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        return function(*args, **kwargs)


class StandIn(ExitStack):
    def __init__(self, float64=True):
        super().__init__()
        self.operators = _Operators(float64)
        self.crossings = self.operators.crossings

    def __enter__(self):
        self.enter_context(self.operators)
        self.enter_context(_Constructors())
        return self
