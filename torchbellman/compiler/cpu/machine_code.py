"""Compiles LLVM's language for this processor. What was optimised is kept on disk, by its text."""

import functools
import hashlib
import logging
import os
import re
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite import binding

from torchbellman.compiler.loading import announce

_log = logging.getLogger("torchbellman")
_CHECKSUM = hashlib.sha256().digest_size
_addresses: dict[str, int] = {}
_ANNOUNCED_FROM = 100_000  # Characters, which take about a second.
# What LLVM may call without being asked to.
_IMPLIED = ("fmod", "sincos", "__sincos_stret", "memcpy", "memmove", "memset", "__chkstk")


class Processor(NamedTuple):
    """`width` is the number of doubles in a vector register."""

    triple: str
    name: str
    features: str
    width: int
    has_fma: bool


def described(triple: str, name: str, features: str) -> Processor:
    given = features.split(",")
    width = 8 if "+avx512f" in given else 4 if "+avx" in given else 2
    has_fma = "+fma" in given or triple.startswith(("aarch64", "arm64"))
    return Processor(triple, name, features, width, has_fma)


@functools.cache
def host() -> Processor:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    # With no features to go by, the name could promise more than a virtual machine allows.
    name = binding.get_host_cpu_name() if features else "generic"
    return described(binding.get_process_triple(), name, features)


def _machine(processor: Processor, optimised: bool) -> Any:
    """Under these settings, code and constants may lie any distance apart."""
    relocation = "static" if processor.triple.startswith("x86") else "default"
    return binding.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, 2 * optimised, relocation, "jitdefault", jit=True
    )


def assemble(text: str, optimised: bool, processor: Processor) -> bytes:
    machine = _machine(processor, optimised)
    with binding.parse_assembly(text, binding.create_context()) as module:
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


def _folders() -> list[Path]:
    """In the order in which they are tried. Setups made for earlier releases name Numba's."""
    home = Path(os.path.expanduser("~"))
    usual = {"darwin": home / "Library" / "Caches", "win32": home / "AppData" / "Local"}
    of_the_user = Path(os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, home / ".cache"))
    chosen = os.environ.get("TORCHBELLMAN_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen) / "torchbellman"]
    return [Path(__file__).parent / "__pycache__", of_the_user / "torchbellman"]


def _read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[_CHECKSUM:]).digest() == stored[:_CHECKSUM]:
                return stored[_CHECKSUM:]
    return None


def _write(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft = folder / f"{name}.{os.getpid()}.{threading.get_ident()}"
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(folder / name)
            return
    _log.warning("torchbellman: the kernel cache cannot be used (cannot write to %s)", folder)


@functools.cache
def _linker() -> Any:
    """MCJIT, since llvmlite calls its newer linker experimental. Code is never unloaded."""
    empty = binding.parse_assembly("", binding.create_context())
    return binding.create_mcjit_compiler(empty, _machine(host(), False))


def _require_symbols(text: str, code: bytes) -> None:
    """The linker would leave a function that it cannot find at address zero, or end the process."""
    declared = re.findall(r"^declare .*? @(?:llvm\.)?(\w+)", text, re.MULTILINE)
    _linker()  # It makes the symbols of this process known.
    for name in {*declared, *_IMPLIED}:
        if f"{name}\0".encode() in code and not binding.address_of_symbol(name):
            raise OSError(f"the kernel calls {name}, which this process does not have")


def compiled(text: str, optimised: bool) -> int:
    """The address of the function @kernel of `text`. Call it `apart`, which holds the lock."""
    processor = host()
    key = repr((text, optimised, processor, binding.llvm_version_info)).encode()
    name = f"kernel_{hashlib.sha256(key).hexdigest()[:32]}"
    if name not in _addresses:
        code = _read(f"{name}.bin") if optimised else None
        if code is None:
            if optimised and len(text) > _ANNOUNCED_FROM:
                announce()
            code = assemble(text.replace("@kernel(", f"@{name}("), optimised, processor)
            if optimised:
                _write(f"{name}.bin", code)
        _require_symbols(text, code)
        _linker().add_object_file(binding.ObjectFileRef.from_data(code))
        _linker().finalize_object()
        _addresses[name] = _linker().get_function_address(name)
    return _addresses[name]
