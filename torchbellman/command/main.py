"""The `torchbellman` command. A user's mistake gives one line and exit status 2."""

import gc
import io
import os
import sys
import warnings
from typing import Any

from torchbellman.engines.failure import ConvergenceError

_LONGEST = 600


def _one_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    text = " ".join(dict.fromkeys(lines))
    # The parser's messages nest, with the cause at the end.
    return (
        text
        if len(text) <= _LONGEST
        else f"{text[: _LONGEST // 3]} ... {text[-2 * _LONGEST // 3 :]}"
    )


def _is_mistake(error: Exception) -> bool:
    if isinstance(error, ValueError | OSError | ConvergenceError):
        return True
    # By name, since these come from libraries that may not be loaded.
    return type(error).__name__ in ("MisconfigurationException", "ArgumentError")


def _plain_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"torchbellman: warning: {_one_line(message)}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> int:
    """Set TORCHBELLMAN_DEBUG=1 to see the traceback of a mistake."""
    if arguments is None:  # The process is ours, and need not search torch for garbage so often.
        arguments = sys.argv[1:]
        gc.set_threshold(100_000, 20, 100)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Windows pipes lack most letters.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _plain_warning
            if arguments[:1] in (["analyse"], ["analyze"]):
                from torchbellman.command import analyse

                analyse.run(arguments[1:])
            elif arguments[:1] == ["forecast"]:
                from torchbellman.command import forecast

                forecast.run(arguments[1:])
            else:
                from torchbellman.command import train

                train.run(arguments)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if not _is_mistake(error) or os.environ.get("TORCHBELLMAN_DEBUG"):
            raise
        print(f"torchbellman: error: {_one_line(error)}", file=sys.stderr)
        return 2
    return 0
