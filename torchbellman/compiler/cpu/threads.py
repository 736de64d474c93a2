"""Runs a kernel on several threads.

Fresh threads would compete with torch's OpenMP workers, which spin for milliseconds after each
operation. So the work goes to those workers where that is possible, and to fresh threads otherwise.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

_SAFE_STACK = 2**18
_SOFT_PAUSE = 1
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_stack_lock = threading.Lock()
_importing_process = os.getpid()


@functools.cache
def _openmp_parallel() -> Any:
    try:
        library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))
        entry, pause = library.GOMP_parallel, library.omp_pause_resource_all
    except (OSError, AttributeError):
        return None
    # A forked child would wait for ever on workers that it does not have, in torch's own
    # operations too. Dismissed before the fork, they start again when next needed.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lambda: pause(_SOFT_PAUSE))
    entry.argtypes, entry.restype = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return entry


def run_native(address: int, argument: Any, count: int, stack: int) -> None:
    """Call a C function of one pointer on up to `count` threads, which share out its work.

    Each needs `stack` bytes.
    """
    function = _CALLBACK(address)
    # A forked child may have inherited the record of workers that it does not have.
    parallel = _openmp_parallel() if count > 1 and os.getpid() == _importing_process else None
    if stack > _SAFE_STACK:
        _on_fresh_threads(functools.partial(function, argument), count, stack + 2**20)
    elif count == 1:
        function(argument)
    elif parallel is not None:
        parallel(function, argument, count, 0)
    else:
        _on_fresh_threads(functools.partial(function, argument), count, 0)


def _on_fresh_threads(work: Callable[[], None], count: int, stack: int) -> None:
    threads = [threading.Thread(target=work) for _ in range(count)]
    try:
        with _stack_lock:
            before = threading.stack_size(stack - stack % 2**16)
            try:
                for thread in threads:
                    thread.start()
            finally:
                threading.stack_size(before)
    finally:
        _join(threads)


def _join(threads: list[threading.Thread]) -> None:
    try:
        for thread in threads:
            if thread.ident is not None:
                thread.join()
    except KeyboardInterrupt:
        _join(threads)  # The arrays must outlive the threads that write to them.
        raise
