"""The Jacobian of a user's network in one pass, by carrying tangents beside its values.

`torch.func` gives the same, but on a small network it takes several times as long as the
arithmetic, and a filter needs a Jacobian at every step. The common operators have a short rule
here, and any other is handed to `torch.func` alone. The results are ordinary tensors, so
autograd differentiates them in turn.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchbellman.maths.linalg import identity
from torchbellman.maths.mended import MENDED, layer_norm


class NotCarriedError(Exception):
    """The code does something that tangents cannot follow."""


class Dual:
    """Stands for the tensor `value`. `tangent` has one more axis in front, and broadcasts.

    It is no subclass of `Tensor`, so that code which it cannot see into refuses it.
    """

    __slots__ = ("is_shared", "tangent", "value")

    def __init__(self, value: Tensor, tangent: Tensor, is_shared: bool = False) -> None:
        # Where another may be a view of the same entries, a write would have to reach both.
        self.value, self.tangent, self.is_shared = value, tangent, is_shared

    def whole_tangent(self) -> Tensor:
        if self.tangent.shape[1:] == self.value.shape:
            return self.tangent
        return self.tangent.expand(-1, *self.value.shape)

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _apply(function, args, kwargs or {})

    def __getattr__(self, name: str) -> Any:
        if name in _DESCRIPTIONS:
            return getattr(self.value, name)
        member = getattr(Tensor, name)
        if callable(member):
            return lambda *args, **kwargs: _apply(member, (self, *args), kwargs)
        if name not in ("T", "mT"):
            raise NotCarriedError(name)
        return _by_torch(lambda value: getattr(value, name), (self,), {})

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return iter(self.unbind(0))


def _operator(member: Any) -> Callable[..., Any]:
    return lambda *args: _apply(member, args, {})


_BINARY = ("add", "sub", "mul", "truediv", "pow", "matmul", "mod")
_OTHERS = ("neg", "abs", "getitem", "bool", "lt", "le", "gt", "ge", "eq", "ne")
for _name in (*_BINARY, *[f"r{name}" for name in _BINARY], *_OTHERS):
    setattr(Dual, f"__{_name}__", _operator(getattr(Tensor, f"__{_name}__")))
for _name in ("add", "sub", "mul", "truediv", "pow", "mod"):
    setattr(Dual, f"__i{_name}__", _operator(getattr(Tensor, f"__i{_name}__")))

# What says nothing of the values.
_DESCRIPTIONS = {"shape", "ndim", "dtype", "device", "dim", "size", "numel", "is_floating_point"}
_DESCRIPTIONS |= {"new_zeros", "new_ones", "new_full", "new_tensor", "is_cuda", "is_nested"}
_CONSTANT = {"zeros_like", "ones_like", "full_like", "detach", "lt", "le", "gt", "ge", "eq", "ne"}
_ACTIVATIONS = {"relu", "relu6", "leaky_relu", "elu", "selu", "celu", "gelu", "silu", "mish"}
_ACTIVATIONS |= {"softplus", "softsign", "hardtanh", "hardswish", "hardsigmoid", "log_sigmoid"}
_IN_PLACE_OPERATORS = {"iadd", "isub", "imul", "itruediv", "idiv", "ipow", "imod"}


def _value(argument: Any) -> Any:
    return argument.value if type(argument) is Dual else argument


def _aligned(own: Dual, result: Tensor) -> Tensor:
    """Its tangent, with the axes that broadcasting gave to `result`."""
    missing = result.ndim - own.value.ndim
    return own.tangent[(slice(None), *[None] * missing)] if missing else own.tangent


def _linear(function: Any, input: Any, weight: Any, bias: Any = None) -> Any:
    if type(weight) is Dual or type(bias) is Dual or input.tangent.shape[-1] != input.shape[-1]:
        return NotImplemented
    return Dual(function(input.value, weight, bias), function(input.tangent, weight))


def _arithmetic(*slopes: Callable[[Tensor, Any, Tensor], Tensor]) -> Callable[..., Any]:
    """Each of `slopes` takes an operand's tangent, the other operand, and the result."""

    def rule(function: Any, *operands: Any, **options: Any) -> Any:
        if options or len(operands) != 2:
            return NotImplemented
        values = [_value(operand) for operand in operands]
        result = function(*values)
        terms = [
            slope(_aligned(operand, result).to(result.dtype), other, result)
            for slope, operand, other in zip(slopes, operands, values[::-1], strict=True)
            if type(operand) is Dual
        ]
        return Dual(result, sum(terms[1:], terms[0]))

    return rule


def _matrix_product(_: Any, left: Any, right: Any) -> Any:
    if min(left.ndim, right.ndim) < 2:
        return NotImplemented
    result, terms = _value(left) @ _value(right), []
    if type(left) is Dual:
        terms.append(_aligned(Dual(left.value, left.whole_tangent()), result) @ _value(right))
    if type(right) is Dual:
        terms.append(_value(left) @ _aligned(Dual(right.value, right.whole_tangent()), result))
    return Dual(result, sum(terms[1:], terms[0]))


def _quotient(function: Any, top: Any, bottom: Any, **options: Any) -> Any:
    if options or type(bottom) is Dual:
        return NotImplemented
    result = function(top.value, bottom)
    return Dual(result, _aligned(top, result) / bottom)


def _entrywise(function: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
    """Of one tensor. Its slopes are what its backward pass makes of ones."""
    if any(isinstance(other, (Tensor, Dual)) for other in (*args, *kwargs.values())):
        return NotImplemented
    has_graph = input.value.requires_grad
    point = input.value if has_graph else input.value.detach().requires_grad_()
    result = MENDED.get(function, function)(point, *args, **kwargs)
    if not result.is_floating_point():
        return result
    if result is point:
        return input
    node, ones = result.grad_fn, torch.ones_like(result)
    sources = [source for source, _ in node.next_functions]
    # The node itself spares starting autograd's engine; but inside a backward pass it may decline.
    is_direct = sources == [torch.autograd.graph.get_gradient_edge(point).node]
    slopes = node(ones) if is_direct else None
    if slopes is None:
        (slopes,) = torch.autograd.grad(result, point, ones, create_graph=True)
    if not has_graph:
        result, slopes = result.detach(), slopes.detach()
    return Dual(result, input.tangent * slopes)


def _along_axes(function: Any, input: Any, dim: Any = None, *args: Any, **kwargs: Any) -> Any:
    """For what is linear, and names the axes that it works along."""
    if dim is None or dim == () or type(input) is not Dual:
        return NotImplemented
    axes = tuple(map(_shifted, dim)) if isinstance(dim, (tuple, list)) else _shifted(dim)
    value = function(input.value, dim, *args, **kwargs)
    input.is_shared = True
    return _paired(value, function(input.whole_tangent(), axes, *args, **kwargs))


def _in_pieces(function: Any, input: Dual, *sizes: Any, dim: int = 0) -> Any:
    """`chunk` and `split`, whose axis comes last."""
    size, dim = (*sizes, dim)[:2]
    return _along_axes(lambda own, axis: function(own, size, axis), input, dim)


def _paired(values: Any, tangents: Any) -> Any:
    if isinstance(values, Tensor):
        return Dual(values, tangents, True)
    return type(values)([Dual(*pair, True) for pair in zip(values, tangents, strict=True)])


def _shifted(axis: int) -> int:
    return axis if axis < 0 else axis + 1


def _joined(function: Any, tensors: Any, dim: int = 0) -> Dual:
    count = next(len(part.tangent) for part in tensors if type(part) is Dual)
    tangents = [
        part.whole_tangent() if type(part) is Dual else part.new_zeros(count, *part.shape)
        for part in tensors
    ]
    return Dual(
        function([_value(part) for part in tensors], dim), function(tangents, _shifted(dim))
    )


def _sliced(function: Any, input: Any, index: Any) -> Any:
    index = index if isinstance(index, tuple) else (index,)
    if not all(type(part) in (int, slice) or part is None or part is ... for part in index):
        return NotImplemented
    input.is_shared = True
    return Dual(input.value[index], input.whole_tangent()[(slice(None), *index)], True)


def _reshaped(function: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
    value = function(input.value, *args, **kwargs)
    if value.dtype != input.value.dtype:
        return NotImplemented
    input.is_shared = True
    return Dual(value, input.whole_tangent().reshape(len(input.tangent), *value.shape), True)


def _converted(function: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
    value = function(_value(input), *map(_value, args), **kwargs)
    if type(input) is not Dual or not value.is_floating_point():
        return value
    return input if value is input.value else Dual(value, input.tangent.to(value))


def _dropout(function: Any, input: Dual, p: float = 0.5, training: bool = True) -> Any:
    return NotImplemented if training and p else input


def _by_torch(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """The rule for any operator."""
    nested = [part if type(part) in (list, tuple) else [part] for part in (*args, *kwargs.values())]
    duals = [part for group in nested for part in group if type(part) is Dual]
    function = MENDED.get(function, function)

    def call(*values: Tensor) -> Any:
        given = iter(values)

        def swapped(part: Any) -> Any:
            if type(part) in (list, tuple):
                return type(part)(map(swapped, part))
            return next(given) if type(part) is Dual else part

        return function(*map(swapped, args), **{k: swapped(v) for k, v in kwargs.items()})

    # The transpose of a backward pass. Some of torch's forward rules have wrong gradients.
    values, backwards, *_ = torch.func.vjp(call, *[own.value for own in duals])
    is_one = isinstance(values, Tensor)
    ones = torch.ones_like(values) if is_one else type(values)([*map(torch.ones_like, values)])
    forwards = torch.func.vjp(backwards, ones)[1]
    (tangents,) = torch.func.vmap(forwards)(tuple([own.whole_tangent() for own in duals]))
    for own in duals:
        own.is_shared = True
    return _paired(values, tangents)


_sum = _arithmetic(lambda own, *_: own, lambda own, *_: own)
_product = _arithmetic(*[lambda own, other, _: own * other] * 2)
_RULES: dict[str, Callable[..., Any]] = {
    "linear": _linear,
    "add": _sum,
    "radd": _sum,
    "sub": _arithmetic(lambda own, *_: own, lambda own, *_: -own),
    "mul": _product,
    "rmul": _product,
    "div": _quotient,
    "truediv": _quotient,
    "layer_norm": lambda _, *args, **kwargs: layer_norm(*args, **kwargs),
    "getitem": _sliced,
    "dropout": _dropout,
    **dict.fromkeys(("cat", "stack"), _joined),
    **dict.fromkeys(("sum", "mean", "unbind"), _along_axes),
    **dict.fromkeys(("chunk", "split"), _in_pieces),
    **dict.fromkeys(("matmul", "mm", "bmm"), _matrix_product),
    **dict.fromkeys(("to", "float", "double", "contiguous", "clone", "type_as"), _converted),
    **dict.fromkeys(("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze"), _reshaped),
    **dict.fromkeys(_ACTIVATIONS, _entrywise),
}


@functools.cache
def _rule_for(function: Any) -> tuple[str, Callable[..., Any] | None]:
    """Its plain name, which ends in an underscore if it writes in place; and any short rule."""
    name = function.__name__
    name = name[2:-2] if name.startswith("__") else name
    is_torchs = (getattr(function, "__module__", None) or "torch").partition(".")[0] == "torch"
    if name in _RULES or not is_torchs:
        return name, _RULES[name] if is_torchs else None
    operator = getattr(torch.ops.aten, name, None)
    forms = [getattr(operator, form) for form in getattr(operator, "overloads", list)()]
    is_entrywise = any(torch.Tag.pointwise in getattr(form, "tags", ()) for form in forms)
    return name, _entrywise if is_entrywise else None


def _written_in_place(function: Any, target: Any, args: Any, kwargs: dict[str, Any]) -> Dual:
    if type(target) is not Dual or target.is_shared:
        raise NotCarriedError("a write to a tensor that others may see")
    found = _apply(function, (target, *args), kwargs)
    target.value, target.tangent = found.value, found.tangent
    return target


def _apply(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if not torch.is_grad_enabled():
        raise NotCarriedError("no_grad, or an autograd Function with derivatives of its own")
    name, rule = _rule_for(function)
    if name in _CONSTANT:
        return function(
            *[part.value.detach() if type(part) is Dual else part for part in args], **kwargs
        )
    if name == "setitem" or "out" in kwargs:
        raise NotCarriedError(name)
    if name in _IN_PLACE_OPERATORS or name.endswith("_"):
        pure = name[:-1] if name.endswith("_") else f"__{name[1:]}__"
        return _written_in_place(getattr(Tensor, pure), args[0], args[1:], kwargs)
    if kwargs.pop("inplace", False) and function is not functional.dropout:
        return _written_in_place(function, args[0], args[1:], kwargs)
    found = NotImplemented if rule is None else rule(function, *args, **kwargs)
    return _by_torch(function, args, kwargs) if found is NotImplemented else found


def carried_through(
    function: Callable[[Any], tuple[Any, Any]], point: Tensor
) -> tuple[Tensor, Tensor, Any] | None:
    """The first result of `function`, its Jacobian for each batch entry, and the second result.

    `None` if the tangents could not follow, whatever the reason: a fault in the code itself
    will show again on plain tensors. Gradients must be enabled.
    """
    size = point.shape[-1]
    basis = identity(size, point).view(size, *[1] * (point.ndim - 1), size)
    try:
        found, other = function(Dual(point, basis, True))
    except Exception:
        return None
    if type(found) is not Dual:
        return None
    return found.value, found.whole_tangent().movedim(0, -1), _value(other)
