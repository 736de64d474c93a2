"""The property test of users' code, for as long as you like.

    python -m benchmarks.random_programs MINUTES [FIRST_SEED]

It prints each seed at which the default engine, `loop` and finite differences disagree, and each at
which a kernel failed its check and fell back; then counts of what was compared. A density with
jumps can keep `loop` searching for minutes, so a program that takes too long is dropped.
"""

import itertools
import logging
import signal
import sys
import time
import warnings
from collections import Counter

import torch

from tests.support.programs import compare_random_model, random_model
from torchbellman.engines.fused import checking

_SECONDS = 8


class TooSlow(BaseException):
    """No `Exception`, which a fallback in the library could catch."""


def _give_up(*_: object) -> None:
    raise TooSlow


def main(minutes: float, first: int) -> None:
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGVTALRM, _give_up)
    reports: list[str] = []
    handler = logging.Handler()
    handler.emit = lambda record: reports.append(record.getMessage())  # type: ignore[method-assign]
    logging.getLogger(checking.__name__).addHandler(handler)
    logging.getLogger(checking.__name__).setLevel(logging.INFO)
    counts, end = Counter[str](), time.monotonic() + 60 * minutes
    for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(first)):
        counts["programs"] += 1
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS)
            counts.update(compare_random_model(seed))
        except TooSlow:
            counts["dropped"] += 1
        except Exception as error:
            counts["wrong" if isinstance(error, AssertionError) else "raised"] += 1
            reports.append(" ".join(f"{type(error).__name__}: {error}".split())[:300])
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        if reports:
            counts["reported"] += 1
            layer, program, *_ = random_model(seed)
            parts = [type(own).__name__ for own in (layer.transition, layer.observation)]
            print(seed, *parts, program, *reports, sep="\n  ", flush=True)
            reports.clear()
    print(dict(counts))


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0)
