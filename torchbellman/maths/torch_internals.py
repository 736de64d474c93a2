"""Every private name of torch that the package uses. Each has a test in `test_internals.py`."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.distributions import Distribution
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _get_current_dispatch_mode,
    _pop_mode_temporarily,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# What torch's distributions draw with, besides its public functions.
SAMPLERS = (torch._standard_gamma, torch._sample_dirichlet)
# Where a module keeps its parameters, buffers and children.
REGISTERS = ("_parameters", "_buffers", "_modules")
EXTRA_STATE = "_extra_state"
_OF_EVERY_MODULE = set(vars(nn.Module()))
HOOKS = tuple(name for name in vars(nn.Module()) if "_hooks" in name)


def children_of(module: nn.Module) -> list[nn.Module]:
    """The public `children` hashes them, which may run their own code."""
    return [child for child in module._modules.values() if child is not None]


def is_under_a_transform() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def has_storage(tensor: Tensor) -> bool:
    """False for the cotangents of a backward pass under `vmap`."""
    return torch._C._has_storage(tensor)


def validates_arguments() -> bool:
    return Distribution._validate_args


def constant_when_compiled(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without its import of the whole compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def keep_in_order(operator: Any) -> None:
    """Keep a compiler from dropping or moving a custom operator that returns nothing."""
    if hasattr(operator, "register_effect"):
        operator.register_effect(torch.library.EffectType.ORDERED)
    else:
        from torch._higher_order_ops import effects

        effects._register_effectful_op(operator._opoverload, effects._EffectType.ORDERED)


@contextmanager
def without_saving_hooks() -> Iterator[None]:
    """Save tensors for the backward pass as they are, even inside `torch.utils.checkpoint`."""
    autograd, suspended = torch._C._autograd, []
    while hooks := autograd._top_saved_tensors_default_hooks(True):
        suspended.append(hooks)
        autograd._pop_saved_tensors_default_hooks()
    try:
        yield
    finally:
        for hooks in reversed(suspended):
            autograd._push_saved_tensors_default_hooks(*hooks)


@contextmanager
def outside_checkpoint() -> Iterator[None]:
    """For work that only a first call does: `torch.utils.checkpoint` will not see it repeated."""
    with ExitStack() as stack:
        stack.enter_context(without_saving_hooks())
        # A selective checkpoint replays its operators' results in the order that it saw them.
        if type(_get_current_dispatch_mode()).__module__ == "torch.utils.checkpoint":
            stack.enter_context(_pop_mode_temporarily())
        yield


def pulled_back(value: Tensor, point: Tensor, cotangent: Tensor) -> Tensor:
    """`torch.autograd.grad` with a graph, without its checks of shapes, which import SymPy."""
    (found,) = torch.autograd.graph._engine_run_backward(
        (value,), (cotangent,), True, torch.is_grad_enabled(), (point,), True, accumulate_grad=False
    )
    return torch.zeros_like(point) if found is None else found


def register_named_tuple(kind: type, name: str) -> None:
    pytree._register_namedtuple(kind, serialized_type_name=name)


def register_dataclass(kind: type, name: str, parts: list[str], labels: list[str]) -> None:
    """Let `torch.export` and `torch.func` take it apart. Its `labels` ride along as context."""

    def flatten(result: Any) -> tuple[list[Any], list[str]]:
        return [getattr(result, key) for key in parts], [getattr(result, key) for key in labels]

    def flatten_with_keys(result: Any) -> tuple[list[tuple[Any, Any]], list[str]]:
        values, context = flatten(result)
        return list(zip(map(pytree.GetAttrKey, parts), values, strict=True)), context

    pytree.register_pytree_node(
        kind,
        flatten,
        lambda values, context: kind(**dict(zip(parts + labels, [*values, *context], strict=True))),
        serialized_type_name=name,
        flatten_with_keys_fn=flatten_with_keys,
    )


class Adapting(nn.Module):
    """A module that makes room for what a `state_dict` holds, before that is copied in."""

    def _adapt_to(self, state_dict: dict[str, Any], prefix: str) -> None:
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        self._adapt_to(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class Intercepting(TorchDispatchMode):
    """Sees every operator of its thread, after torch has broken up the composite ones."""

    def receive(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.intercept(operator, args, kwargs or {})

    def intercept(self, operator: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError


# Set afterwards: torch would wrap it in a guard whose first call imports the whole compiler.
setattr(Intercepting, "__torch_dispatch__", Intercepting.receive)  # noqa: B010


@functools.cache
def describe_operator(operator: Any) -> tuple[str, bool, bool]:
    """Its name without a leading underscore, whether it writes to entries, and if it is a view."""
    name = operator.overloadpacket.__name__.lstrip("_")
    name = name if operator.namespace == "aten" else f"{operator.namespace}::{name}"
    reshapes = torch.Tag.inplace_view in operator.tags
    is_view = operator.is_view or reshapes or name in ("unsafe_view", "unsafe_split")
    return name, operator._schema.is_mutable and not reshapes, is_view


def contents_of(module: nn.Module) -> tuple[Any, Any, Any] | None:
    """The names of its attributes, its tensors and its named children; `None` if it has hooks."""
    own = vars(module)
    forward = own["_forward_hooks"] or own["_forward_pre_hooks"]
    if forward or own["_backward_hooks"] or own["_backward_pre_hooks"]:
        return None
    tensors = *own["_parameters"].values(), *own["_buffers"].values()
    return own.keys() - _OF_EVERY_MODULE, tensors, own["_modules"].items()


def has_global_hooks() -> bool:
    hooks = nn.modules.module
    return bool(hooks._global_forward_hooks or hooks._global_forward_pre_hooks)
