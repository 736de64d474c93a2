"""Compiles kernels on first use, and keeps them on disk for later processes."""

import functools
import logging
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import event
from numba.core.ccallback import CFunc

from torchbellman.engines.fused import loading, sources
from torchbellman.engines.fused.kernels import (
    bellman,
    bellman_adjoint,
    cache,
    families,
    kalman,
    moments,
    path_adjoint,
    propagation,
    smoother,
    tilting,
)
from torchbellman.engines.fused.kernels.memory import FORMULA_SIGNATURE, Table
from torchbellman.engines.fused.kernels.pipeline import FLAGS, pipeline
from torchbellman.engines.fused.settings import Settings

_log = logging.getLogger("torchbellman")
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
_SIGNATURE = types.void(_TABLE, _TABLE, _TABLE, numba.typeof(Settings()), _TABLE, *[types.intp] * 5)
# Numba notices a change only in a kernel's own file, so all sources go into its name.
_DIGEST = sources.digest()


class _Announcer(event.Listener):
    def __init__(self, name: str) -> None:
        self.name: str | None = name

    def on_start(self, _: Any) -> None:
        if self.name is not None:
            _log.warning(
                "torchbellman: compiling the kernel %s, once; it is then cached", self.name
            )
            self.name = None

    def on_end(self, _: Any) -> None:
        pass


def _compile(function: Any, name: str, prepare: Callable[[Any], Any], *signature: Any) -> Any:
    # Each variant has an index file of its own, so that processes cannot mix up their entries.
    function.__qualname__ = f"{name}_{_DIGEST}"
    try:
        with _lock, event.install_listener("numba:compile", _Announcer(name)):
            compiled = prepare(function)
            if _DIGEST is not None:
                cache.attach(compiled, function)
            compiled.compile(*signature)
    except Exception as error:
        loading.give_up(error)
    return compiled


def _over_series(
    name: str, fixed_states: int, fixed_signals: int, plain: bool, directions: int
) -> Callable[..., None]:
    one_series = PASSES[name]

    def over_series(
        table: Table,
        bars: Table,
        formulas: Any,
        settings: Settings,
        spans: Any,
        start: int,
        stop: int,
        steps: int,
        states: int,
        signals: int,
    ) -> None:
        m, p = fixed_states or states, fixed_signals or signals
        if plain:
            settings = Settings(*(settings[:-5] + (1.0, 0.0, 0.0) + settings[-2:]))
        if fixed_states:
            settings = Settings(*(settings[:-1] + (float(directions),)))
        for b in range(start, stop):
            one_series(table, bars, formulas, settings, b, (spans[b, 0], spans[b, 1]), steps, m, p)

    return over_series


@functools.cache
def kernel(
    name: str, states: int = 0, signals: int = 0, plain: bool = False, directions: int = 0
) -> Callable[..., None]:
    """A pass over a range of series, for any size or for fixed ones.

    A `plain` one leaves out the code for three settings: it is concave, has no
    multinomial block and does not correct the mean.
    """
    label = f"{name}_{states}x{signals}{'' if plain else '_full'}" if states else name
    label += f"_{directions}" if directions else ""
    options = {
        "nogil": True,
        "no_cfunc_wrapper": True,
        "pipeline_class": pipeline(flatten=states > 0),
        **FLAGS,
    }
    function = _over_series(name, states, signals, plain, directions)
    compiled = _compile(function, label, numba.njit(**options), _SIGNATURE)
    compiled.disable_compile()
    return compiled


_formulas: dict[str, Any] = {}


def _as_c_function(function: Callable[..., None]) -> CFunc:
    signature = FORMULA_SIGNATURE.args, FORMULA_SIGNATURE.return_type
    return CFunc(function, signature, locals={}, options={"error_model": "numpy"})


def formula_address(name: str, tilter: bool = False) -> int:
    label = f"{name}_tilter" if tilter else name
    with _lock:
        if label not in _formulas:
            function = (tilting.tilter if tilter else families.answerer)(name)
            _formulas[label] = _compile(function, label, _as_c_function)
        return _formulas[label].address
