"""Our speed beside the peers', on the same data and two threads.

Each contender runs in a process of its own with a time limit. Where the method is the same, the
answers must agree before a ratio is printed.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys

import numpy as np

from benchmarks.common import Case, draw, print_header, print_row, seconds

THREADS = 2
JAX, DYNAMAX = "jax_bellman.gradient", "dynamax_filters.gradient"
MAIN = [
    (Case("Poisson", 1, 5000, 1, 1), JAX, 30),
    (Case("Poisson", 1024, 1000, 1, 1), JAX, 12),
    (Case("Poisson", 256, 200, 4, 2), JAX, 30),
    (Case("Poisson", 64, 200, 8, 32), JAX, 12),
    (Case("Gaussian", 1, 5000, 4, 2), DYNAMAX, 60),
    (Case("Gaussian", 256, 200, 4, 2), DYNAMAX, 6),
]
NEIGHBOURS = [
    (Case("Poisson", 1, 8000, 1, 1), JAX, 30),
    (Case("Poisson", 700, 1300, 1, 1), JAX, 12),
    (Case("Poisson", 200, 250, 5, 3), JAX, 30),
    (Case("Poisson", 50, 250, 7, 25), JAX, 12),
    (Case("Gaussian", 1, 4000, 5, 3), DYNAMAX, 60),
    (Case("Gaussian", 300, 250, 5, 3), DYNAMAX, 6),
]
SPATIAL = Case("spatial", 1, 80, 150, 150)
SECTIONS = {
    "gradient": [(case, "ours.gradient", peer, aim) for case, peer, aim in MAIN],
    "neighbours": [(case, "ours.gradient", peer, aim) for case, peer, aim in NEIGHBOURS],
    "forward": [
        (MAIN[4][0], "ours.forward", "kalman_filters.statsmodels_loglike", 2),
        *[
            (case, "ours.forward", "dynamax_filters.conditional_moments", 1)
            for case, _, _ in MAIN[:4]
        ],
        *[(case, "ours.forward", "dynamax_filters.forward", 1) for case, _, _ in MAIN[4:]],
        *[(case, "ours.moments", "kalman_filters.torch_kf_moments", 1) for case, _, _ in MAIN[4:]],
    ],
    "celerite": [
        (Case("Gaussian", *sizes, 1, 1), "ours.gradient", "celerite.gradient", 1)
        for sizes in ((1, 5000), (1, 100_000), (256, 200))
    ],
    "spatial": [
        (SPATIAL, ours, "jax_bellman.forward", 1) for ours in ("ours.forward", "ours.forward_bfgs")
    ],
}


def work(contender, case):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:THREADS])
    module, name = contender.split(".")
    function = getattr(importlib.import_module(f"benchmarks.peers.{module}"), name)(
        case, draw(case)
    )
    answers = [np.asarray(answer).tolist() for answer in function()]
    print(
        json.dumps({"answers": answers, "ns": 1e9 * seconds(function) / case.series / case.steps})
    )


def measure(contender, case, limit):
    command = [sys.executable, "-m", "benchmarks.speed", "--work", json.dumps([contender, case])]
    threads = dict.fromkeys(
        ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(THREADS)
    )
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=limit, env=os.environ | threads
        )
    except subprocess.TimeoutExpired:
        return None
    if done.returncode:
        raise SystemExit(f"{contender} failed on {case}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def compare(section, limit):
    print_header(
        f"{section}: series x steps, states, columns",
        "ours",
        "ns a step",
        "peer",
        "ns a step",
        "ratio",
        "aim",
    )
    for case, ours, peer, aim in SECTIONS[section]:
        mine, theirs = measure(ours, case, limit), measure(peer, case, limit)
        if mine is None or theirs is None:
            times = [
                f"{result['ns']:,.0f}" if result else f"over {limit} s" for result in (mine, theirs)
            ]
            print_row(case, ours, times[0], peer, times[1], "-", f"{aim}x")
            continue
        for own, other in zip(mine["answers"], theirs["answers"], strict=False):
            np.testing.assert_allclose(own, other, rtol=0, atol=1e-6 * np.abs(other).max())
        ratio = theirs["ns"] / mine["ns"]
        print_row(
            case,
            ours,
            f"{mine['ns']:,.0f}",
            peer,
            f"{theirs['ns']:,.0f}",
            f"{ratio:.1f}x",
            f"{aim}x",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    parser.add_argument("--limit", type=int, default=120, help="seconds for each contender")
    parser.add_argument("--work", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        contender, case = json.loads(arguments.work)
        return work(contender, Case(*case))
    for section in arguments.sections:
        compare(section, arguments.limit)


if __name__ == "__main__":
    main()
