"""Names the source code that the kernels are compiled from, for their cache."""

import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[3]
_SHARED = (
    "models/densities/formulas.py",
    "engines/problem.py",
    "engines/fused/hermite.py",
    "maths/associative.py",
)
# These load on the first call, and the rest with the package.
_LATE = ("kernels", "compiler.py", "formulas.py", "launch.py", "passes.py")


def paths() -> list[Path]:
    return sorted(Path(__file__).parent.rglob("*.py")) + [_PACKAGE / name for name in _SHARED]


def _read() -> tuple[bytes, bytes]:
    """Digests of the files that load early, and of those that load late."""
    digests = hashlib.sha256(), hashlib.sha256()
    for path in paths():
        digests[
            (path.name in _LATE and path.parent.name == "tiled") or path.parent.name in _LATE
        ].update(path.read_bytes())
    return digests[0].digest(), digests[1].digest()


try:
    _at_import: tuple[bytes, bytes] | None = _read()
except OSError:  # An archive or a frozen program.
    _at_import = None


def digest() -> str | None:
    """Of the code in memory, just after the late files have loaded; `None` if it has no files.

    An upgrade may have replaced the files since the package was imported.
    """
    if _at_import is None:
        return None
    early, late = _read()
    if early != _at_import[0] and late != _at_import[1]:
        raise ImportError("torchbellman has changed on disk since it was imported; restart Python")
    return hashlib.sha256(_at_import[0] + late).hexdigest()[:10]
