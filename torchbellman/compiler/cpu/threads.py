"""Runs jobs side by side.

Fresh threads would compete with torch's OpenMP workers, which spin for milliseconds after each
operation. So jobs go to those workers where that is possible, and to fresh threads otherwise.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

Job = Callable[[], None]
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


def run_together(jobs: list[Job], stack: int) -> None:
    """Run jobs that release the GIL, each of which needs `stack` bytes."""
    waiting, finished = list(jobs), []
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            while True:
                try:
                    job = waiting.pop()
                except IndexError:
                    return
                job()
                finished.append(job)
        except BaseException as error:
            errors.append(error)

    parallel = _openmp_parallel() if os.getpid() == _importing_process else None
    if stack > _SAFE_STACK:
        _on_fresh_threads(work, len(jobs), stack + 2**20)
    elif len(jobs) == 1:
        work()
    elif parallel is not None:
        parallel(_CALLBACK(work), None, len(jobs), 0)
    else:
        _on_fresh_threads(work, len(jobs), 0)  # The parent may have had OpenMP workers.
    if errors or len(finished) != len(jobs):
        raise errors[0] if errors else KeyboardInterrupt


def run_native(address: int, argument: Any, count: int, stack: int) -> None:
    """Call a C function of one pointer on up to `count` threads, which share out its work."""
    function = _CALLBACK(address)
    parallel = _openmp_parallel() if count > 1 and os.getpid() == _importing_process else None
    if stack > _SAFE_STACK or (count > 1 and parallel is None):
        run_together([functools.partial(function, argument)] * count, stack)
    elif parallel is not None:
        parallel(function, argument, count, 0)
    else:
        function(argument)


def _on_fresh_threads(work: Job, count: int, stack: int) -> None:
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
