"""Private names of torch and Lightning stand in one file each, and still do what we need."""

import ast
import inspect
from functools import partial

import lightning
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.autograd import forward_ad
from torch.autograd.graph import saved_tensors_hooks
from torch.utils import checkpoint

import torchbellman as tb
from tests.support.helpers import ROOT
from torchbellman.maths import torch_internals as internals
from torchbellman.training.lightning_internals import trainer_of


def private_names_of_libraries():
    owners = (torch, torch.Tensor, nn.Module(), torch.distributions.Distribution, forward_ad)
    owners += (torch.utils, lightning.LightningModule(), lightning.Trainer, LightningCLI)
    names = {name for owner in owners for name in dir(owner)}
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


def names_in(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            parts = [getattr(node, "module", "") or "", *[alias.name for alias in node.names]]
            yield from ".".join(parts).split(".")
        elif isinstance(node, ast.Attribute | ast.Constant):
            yield node.attr if isinstance(node, ast.Attribute) else node.value
        elif isinstance(node, ast.ClassDef) and node.bases:
            yield from [own.name for own in node.body if isinstance(own, ast.FunctionDef)]


def test_no_other_file_uses_one():
    private = private_names_of_libraries()
    used = {path: private & set(names_in(path)) for path in (ROOT / "torchbellman").rglob("*.py")}
    using = {path.name: names for path, names in used.items() if names}
    assert using.keys() == {"torch_internals.py", "lightning_internals.py"}, using


def test_transforms_and_batched_cotangents_are_seen():
    seen, x = [], torch.ones(2, requires_grad=True)
    torch.func.grad(lambda x: seen.append(internals.is_under_a_transform()) or x.sum())(x)
    with forward_ad.dual_level():
        seen.append(internals.is_under_a_transform())
    (y := 2 * x).register_hook(lambda cotangent: seen.append(internals.has_storage(cotangent)))
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True)
    assert seen == [True, True, False]
    assert internals.has_storage(x) and not internals.is_under_a_transform()


def test_the_switch_of_validation_is_read(validating):
    assert internals.validates_arguments()
    torch.distributions.Distribution.set_default_validate_args(False)
    assert not internals.validates_arguments()


def test_a_function_is_marked_as_the_public_decorator_marks_it():
    ours, theirs = internals.constant_when_compiled, torch.compiler.assume_constant_result
    assert vars(ours(lambda: 1)) == vars(theirs(lambda: 1)) != {}


def test_hooks_on_saved_tensors_are_suspended_and_come_back():
    packed, x = [], torch.ones(2, requires_grad=True)
    with saved_tensors_hooks(lambda value: packed.append(1) or value, lambda value: value):
        with internals.without_saving_hooks():
            x.sin()
        assert packed == []
        x.sin()
    assert packed == [1]


def test_a_selective_checkpoint_does_not_see_what_is_outside_it():
    seen, x = [], torch.ones(2, requires_grad=True)

    def policy(_, operator, *args, **kwargs):
        seen.append(operator)
        return checkpoint.CheckpointPolicy.PREFER_RECOMPUTE

    def function(x):
        with internals.outside_checkpoint():
            x.cos()
        return x.sin()

    contexts = partial(checkpoint.create_selective_checkpoint_contexts, policy)
    checkpoint.checkpoint(function, x, use_reentrant=False, context_fn=contexts)
    assert torch.ops.aten.sin.default in seen and torch.ops.aten.cos.default not in seen


def test_a_backward_pass_without_checks_has_a_graph():
    x, unused = torch.tensor([0.0, 1.0], requires_grad=True), torch.ones(3, requires_grad=True)
    slopes = internals.pulled_back(x**3, x, torch.tensor([1.0, 2.0]))
    assert slopes.tolist() == [0, 6]
    assert torch.autograd.grad(slopes.sum(), x)[0].tolist() == [0, 12]
    assert internals.pulled_back(x**3, unused, torch.ones(2)).tolist() == [0, 0, 0]


def test_a_module_keeps_its_parts_hooks_and_extra_state_where_we_look():
    class Extra(nn.BatchNorm1d):
        def get_extra_state(self):
            return 1

    module = Extra(1)
    module.child = nn.Tanh()
    assert all(vars(module)[name] for name in internals.REGISTERS)
    assert internals.EXTRA_STATE in module.state_dict()
    registrars = [name for name in dir(nn.Module) if name.startswith("register") and "hook" in name]
    for name in registrars:
        getattr(module := nn.Module(), name)(lambda *_: None)
        assert any(vars(module)[hooks] for hooks in internals.HOOKS), name
    assert len(registrars) >= 8


def test_a_module_adapts_before_it_loads():
    class Refusing(internals.Adapting):
        def _adapt_to(self, state_dict, prefix):
            raise LookupError(prefix)

    with pytest.raises(LookupError, match=r"0\."):
        nn.Sequential(Refusing()).load_state_dict({})


def test_operators_are_intercepted_and_described():
    seen = []

    class Noting(internals.Intercepting):
        def intercept(self, operator, args, kwargs):
            seen.append(internals.describe_operator(operator))
            return operator(*args, **kwargs)

    x = torch.ones(2, 2)
    with Noting():
        x.softmax(0).exp_().t().unsqueeze_(0)
    views = [("t", False, True), ("unsqueeze_", False, True)]
    assert seen == [("softmax", False, False), ("exp_", True, False), *views]


def test_a_modules_contents_and_hooks_are_seen():
    module = nn.BatchNorm1d(1)
    attributes, tensors, children = internals.contents_of(module)
    assert "eps" in attributes and "training" not in attributes
    assert (len(tensors), len(children)) == (5, 0)
    with nn.modules.module.register_module_forward_hook(lambda *_: None):
        assert internals.has_global_hooks()
    module.register_forward_pre_hook(lambda *_: None)
    assert internals.contents_of(module) is None and not internals.has_global_hooks()


def test_lightnings_names():
    module = tb.BellmanModule()
    assert trainer_of(module) is None
    module.trainer = trainer = lightning.Trainer(logger=False)
    assert trainer_of(module) is trainer
    assert "self._parse_ckpt_path()" in inspect.getsource(LightningCLI.__init__)
