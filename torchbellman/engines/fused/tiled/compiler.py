"""Compiles kernels on first use, and keeps them on disk for later processes."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import event
from numba.core.ccallback import CFunc

from torchbellman.compiler.loading import announce, without_collection
from torchbellman.engines.fused.tiled import formulas, loading, sources
from torchbellman.engines.fused.tiled.kernels import (
    bellman,
    bellman_adjoint,
    cache,
    kalman,
    moments,
    path_adjoint,
    propagation,
    smoother,
    tilting,
)
from torchbellman.engines.fused.tiled.kernels.memory import TILTER_SIGNATURE, Table
from torchbellman.engines.fused.tiled.kernels.pipeline import FLAGS, pipeline
from torchbellman.engines.fused.tiled.options import KernelOptions

_lock = threading.RLock()
# A child forked in the middle of a compilation would inherit locks that nobody releases.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )

PASSES = {
    "bellman": bellman.forward,
    "bellman_back": bellman_adjoint.backward,
    "moments": moments.forward,
    "moments_back": moments.backward,
    "path": propagation.solve_path,
    "path_back": path_adjoint.unfold_path,
    "covariances": kalman.covariances,
    "covariances_back": kalman.covariances_back,
    "means": kalman.means,
    "means_back": kalman.means_back,
    "smoother": smoother.smooth,
}
_TABLE = types.int64[:, ::1]
_SIGNATURE = types.void(
    _TABLE, _TABLE, _TABLE, numba.typeof(KernelOptions()), _TABLE, *[types.intp] * 5
)
# Numba notices a change only in a kernel's own file, so all sources go into its name.
_DIGEST = sources.digest()


class _Announcer(event.Listener):
    """Speaks only if something is not in the cache."""

    def on_start(self, _: Any) -> None:
        announce()

    def on_end(self, _: Any) -> None:
        pass


_announcer = _Announcer()


def _compile(function: Any, name: str, prepare: Callable[[Any], Any], *signature: Any) -> Any:
    # Each variant has an index file of its own, so that processes cannot mix up their entries.
    function.__qualname__ = f"{name}_{_DIGEST}"
    try:
        with _lock, without_collection(), event.install_listener("numba:compile", _announcer):
            compiled = prepare(function)
            if _DIGEST is not None:
                cache.attach(compiled, function)
            compiled.compile(*signature)
    except Exception as error:
        loading.PASSES.give_up(error)
    return compiled


def _over_series(
    name: str, fixed_states: int, fixed_signals: int, common_case: bool, directions: int
) -> Callable[..., None]:
    one_series = PASSES[name]

    def over_series(
        table: Table,
        gradients: Table,
        families: Any,
        options: KernelOptions,
        spans: Any,
        start: int,
        stop: int,
        steps: int,
        states: int,
        signals: int,
    ) -> None:
        m, p = fixed_states or states, fixed_signals or signals
        shapes = 1 if common_case else options.shapes
        vague = directions if fixed_states else options.directions
        # What is fixed here is a constant to the compiler, which drops the other branches.
        own = KernelOptions(
            options.keep,
            options.for_gradients,
            options.shared_cov,
            options.noisy,
            options.limit,
            options.tolerance,
            options.steps,
            options.fixed_steps,
            options.damped,
            options.shortcut,
            concave=options.concave or common_case,
            normalised=options.normalised and not common_case,
            correct_mean=options.correct_mean and not common_case,
            moments=options.moments,
            shapes=shapes,
            directions=vague,
        )
        for b in range(start, stop):
            one_series(table, gradients, families, own, b, (spans[b, 0], spans[b, 1]), steps, m, p)

    return over_series


@functools.cache
def kernel(
    name: str, states: int = 0, signals: int = 0, common_case: bool = False, directions: int = 0
) -> Callable[..., None]:
    """A pass over a range of series, for any size or for fixed ones.

    In the `common_case` the density is log-concave, there is no multinomial block, and the mode is
    not corrected. The code for those is left out.
    """
    label = f"{name}_{states}x{signals}{'' if common_case else '_full'}" if states else name
    label += f"_{directions}" if directions else ""
    how = {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "pipeline_class": pipeline(flatten=states > 0),
        **FLAGS,
    }
    function = _over_series(name, states, signals, common_case, directions)
    compiled = _compile(function, label, numba.njit(**how), _SIGNATURE)
    compiled.disable_compile()
    return compiled


def formula_address(name: str, shapes: int, what: int) -> int:
    try:
        return formulas.compiled(name, shapes, what)
    except Exception as error:
        loading.PASSES.give_up(error)


def _as_c_function(function: Callable[..., None]) -> CFunc:
    signature = TILTER_SIGNATURE.args, TILTER_SIGNATURE.return_type
    return CFunc(function, signature, locals={}, options={"error_model": "numpy"})


_tilters: list[Any] = []


def tilter_address() -> int:
    with _lock:
        if not _tilters:
            _tilters.append(_compile(tilting.answer, "tilter", _as_c_function))
        return _tilters[0].address
