"""python -m validation [--seed S] [--models N] [--steps N] [--processes N] [--only INDEX ...]"""

from __future__ import annotations

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from ctqmc import InputError

from .comparison import KINDS, Deviation, compare
from .models import random_model

LIMIT, RMS_RANGE = 5.0, (0.7, 1.3)


def check(index: int, seed: int, steps: int) -> list[Deviation]:
    started, model = time.process_time(), random_model(seed, index)
    try:
        found, result = compare(model.case, steps, seed=1000 * seed + index)
    except InputError as refusal:
        print(f"{model.name:7} REFUSED: {refusal}  {', '.join(model.traits)}", flush=True)
        return [Deviation("run", str(refusal), np.inf, np.inf, False)]
    run = result.correlators.records["run"]
    lines = [
        f"{model.name:7} worst {max(d.sigmas for d in found):4.1f}  order {run['order']:5.1f}  sign {run['sign']:.2f}"
        f"  {time.process_time() - started:4.0f} s  {', '.join(model.traits)}"
        + f", {run['sectors']} sectors"
        * (run["sectors"] > 1),
        *(f"        {d.sigmas:.1f} sigma: {d.what}" for d in found if not d.sigmas <= LIMIT - 1),
    ]
    print("\n".join(lines), flush=True)
    return found


def report(found: list[Deviation]) -> bool:
    print(f"\n{'':8} values    rms   > 1   > 2   > 3   > 4  worst  median error")
    print(f"{'normal':8} {'':6} {1:6.2f} {0.317:5.1%} {0.046:5.1%} {0.003:5.1%} {0:5.1%}")
    holds = all(deviation.sigmas <= LIMIT for deviation in found)
    for kind in KINDS:
        if not (noisy := [d for d in found if d.kind == kind and d.is_noisy]):
            continue
        sigmas = np.array([d.sigmas for d in noisy])
        rms, beyond = np.sqrt(np.mean(sigmas**2)), " ".join(f"{np.mean(sigmas > n):5.1%}" for n in range(1, 5))
        median = np.median([d.relative_error for d in noisy])
        print(f"{kind:8} {len(sigmas):6} {rms:6.2f} {beyond} {sigmas.max():6.1f} {median:10.2%}")
        holds &= RMS_RANGE[0] <= rms <= RMS_RANGE[1]
    print("passed" if holds else f"FAILED: a value is beyond {LIMIT:g} sigma, or an rms is outside {RMS_RANGE}")
    return bool(holds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--steps", type=float, default=2e6)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--only", type=int, nargs="+", metavar="INDEX")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        work = partial(check, seed=options.seed, steps=int(options.steps))
        found = [deviation for model in pool.map(work, options.only or range(options.models)) for deviation in model]
    return 0 if report(found) else 1


if __name__ == "__main__":
    sys.exit(main())
