"""Notes the torch calls of a user's function, with all that they take from outside."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbellman.compiler.tracing.unrolling import tensors_in

_ABOUT_SHAPES = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "stride"),
    *("dtype", "device", "layout", "is_floating_point", "is_complex", "is_contiguous"),
    *("is_cpu", "is_cuda", "is_meta", "is_sparse", "element_size", "result_type", "__hash__"),
    "requires_grad",
}
_DIVISIONS = {"div", "div_", "divide", "true_divide", "__truediv__", "__itruediv__", "__div__"}
_ARITHMETIC = _DIVISIONS | {
    form.format(name)
    for name in ("add", "sub", "mul", "div", "truediv")
    for form in ("{}", "{}_", "__{}__", "__r{}__", "__i{}__")
}
_IN_PLACE = {"__setitem__"} | {
    f"__i{name}__"
    for name in (
        "add",
        "sub",
        "mul",
        "div",
        "truediv",
        "floordiv",
        "mod",
        "pow",
        "and",
        "or",
        "xor",
    )
}
# These read the tensors in a list as Python's numbers, which no operator shows.
_FROM_DATA = {"tensor", "as_tensor", "asarray", "from_numpy", "new_tensor", "new"}
# These depend on a tensor's layout, or change what autograd does with it.
_BEHIND_THE_SCENES = {"as_strided", "as_strided_", "detach_", "requires_grad_", "__set__"}
_PLAIN = (bool, int, float, str, type(None), type(...), torch.dtype, torch.memory_format)
# A kernel is shorter for knowing these, and they seldom change.
_ROUND = (0, 0.5, 1, 2, -0.5, -1, -2)
_MOST_INDICES = 1024


class Step(NamedTuple):
    """A torch call whose tensors and numbers are numbered.

    The results, of these `shapes`, take the numbers from `first` on. If it `writes`, it does so
    to its first tensor.
    """

    function: Any
    args: Any
    kwargs: Any
    first: int
    shapes: tuple[torch.Size, ...]
    writes: bool

    @property
    def results(self) -> range:
        return range(self.first, self.first + len(self.shapes))

    def arguments(self, value_of: Callable[[Any, int], Any]) -> tuple[Any, dict[str, Any]]:
        """`value_of` takes the type `Tensor`, `int`, `float` or `torch.device`, and a number."""

        def decode(encoded: Any) -> Any:
            kind, value = encoded
            if kind in (list, tuple, slice):
                parts = [decode(part) for part in value]
                return slice(*parts) if kind is slice else kind(parts)
            if kind in (Tensor, int, float, torch.device):
                return value_of(kind, value)
            return float(value) if kind is repr else value

        return decode(self.args), dict(decode(self.kwargs))

    def sources(self, *kinds: type) -> list[int]:
        """The numbers of its arguments of these types."""
        numbers: list[int] = []
        self.arguments(lambda kind, number: numbers.append(number) if kind in kinds else None)
        return numbers


class Recorder(TorchFunctionMode):
    """`values` are the probes, and then each tensor or Python number in the order of its use.

    Attributes:
        outside: The shapes and types of the tensors that no step made.
        constants: What a kernel may count on: Python's numbers, and small tensors of indices.
        operands: Those of the numbers that a kernel had better take as arguments from the start.
        lasting: Values from this number on exist only in the call that traces.
    """

    def __init__(self, probes: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values: list[Any] = list(probes.values())
        self.numbers = {id(tensor): k for k, tensor in enumerate(self.values)}
        self.varying = set(range(len(probes)))
        self.steps: list[Step] = []
        self.outside: dict[int, tuple[torch.Size, torch.dtype]] = {}
        self.constants: dict[int, Any] = {}
        self.operands: list[int] = []
        self.mutates = False
        self.lasting: float = math.inf
        self.refusal: str | None = None

    def keep(self, tensor: Tensor) -> int:
        self.numbers[id(tensor)] = number = len(self.values)
        self.values.append(tensor)
        return number

    def number_of(self, tensor: Tensor) -> int:
        number = self.numbers.get(id(tensor))
        if number is None:
            number = self.keep(tensor)
            self.outside[number] = tensor.shape, tensor.dtype
            is_whole = not (tensor.is_floating_point() or tensor.is_complex())
            if is_whole and tensor.is_cpu and tensor.numel() <= _MOST_INDICES:
                self.constants[number] = tuple(tensor.flatten().tolist())
        return number

    def encode(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return Tensor, self.number_of(value)
        if isinstance(value, (list, tuple)):
            kind = list if isinstance(value, list) else tuple
            return kind, tuple([self.encode(part) for part in value])
        if isinstance(value, slice):
            return slice, self.encode((value.start, value.stop, value.step))[1]
        if isinstance(value, torch.device) or (isinstance(value, str) and value[:4] == "cuda"):
            return torch.device, 0
        value = value.item() if isinstance(value, np.generic) else value
        if type(value) in (int, float):
            if not math.isfinite(value) or (value == 0 and math.copysign(1, value) < 0):
                return repr, repr(value)  # As keys, NaN would equal nothing, and -0.0 zero.
            self.constants[len(self.values)] = value
            self.values.append(value)
            return type(value), len(self.values) - 1
        if type(value) not in _PLAIN:
            self.refusal = f"it passes a {type(value).__name__} to torch"
            return None
        return None, value

    def outline(self, value: Any, above: tuple[int, ...] = ()) -> Any:
        """Of one of torch's own distributions, all that its methods can depend on; else `None`."""
        if isinstance(value, Tensor):
            return Tensor, self.number_of(value)
        if isinstance(value, _PLAIN):
            # A number that may change has to be seen where it is used.
            return None if isinstance(value, float) and value not in _ROUND else repr(value)
        if id(value) in above:  # A transform and its inverse hold each other.
            return above.index(id(value))
        if isinstance(value, (list, tuple)):
            parts = [self.outline(part, above) for part in value]
        elif type(value).__module__.startswith("torch.distributions."):
            parts = [self.outline(part, (*above, id(value))) for part in vars(value).items()]
        else:
            return None
        return None if None in parts else (type(value), *parts)

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result, name = function(*args, **kwargs), getattr(function, "__name__", "")
        name = function.__self__.__name__ if name == "__get__" else name
        if name not in _ABOUT_SHAPES:
            function = Tensor.detach if name == "data" else function
            self.note(function, name, args, kwargs, tensors_in(result))
        return result

    def note(self, function: Any, name: str, args: Any, kwargs: Any, results: list[Tensor]) -> None:
        given = tensors_in([*args, *kwargs.values()])
        if name in _FROM_DATA:
            data = [*args[name.startswith("new") :], *kwargs.values()]
            if not any(isinstance(part, Tensor) for part in data):
                given, results = tensors_in(data), []  # The result will count as from outside.
        varies = any(self.numbers.get(id(tensor)) in self.varying for tensor in given)
        mutates = name in _IN_PLACE or (name[-1:] == "_" and name[-2] != "_")
        mutates = mutates or bool(kwargs.get("inplace")) or "out" in kwargs
        # After a write in place, any tensor may hold values of the state.
        may_vary = varies or (bool(given) and self.mutates)
        if name in _BEHIND_THE_SCENES and (may_vary or mutates):
            self.refusal = f"it goes behind a tensor's values, by {name}"
        elif not (results or mutates):
            # What is read in a part that will not run again could change unseen.
            if may_vary or (given and self.lasting < math.inf):
                self.refusal = f"it reads the state's values in Python, by {name}"
        elif not torch.is_grad_enabled():
            if may_vary or mutates:
                self.refusal = "it uses no_grad or an autograd Function of its own"
        else:
            encoded = self.encode(args), self.encode(tuple(kwargs.items()))
            if name in _ARITHMETIC and len(args) == 2 and results[0].is_floating_point():
                self._note_operands(name, encoded[0][1])
            shapes = tuple([tensor.shape for tensor in results])
            self.steps.append(Step(function, *encoded, len(self.values), shapes, mutates))
            made = [self.keep(tensor) for tensor in results]
            self.varying.update(made if varies else ())
            self.mutates |= mutates

    def _note_operands(self, name: str, encoded: Any) -> None:
        for kind, number in filter(None, encoded):
            if kind in (int, float) and (name in _DIVISIONS or self.values[number] not in _ROUND):
                self.operands.append(number)
