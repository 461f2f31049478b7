"""The correlators of what has been sampled so far, with the record of the run."""

from __future__ import annotations

import numpy as np

from ..case import model_records
from ..kernels.problem import TOTALS
from ..postproc.arrays import Records
from ..postproc.correlators import Correlators
from .assembly import Assembly
from .diagnostics import MIN_BINS, diagnose, doubts
from .sampler import Sampler
from .tracks import Track
from .transforms import sections


def harvest(sampler: Sampler, tracks: list[Track], ranks: int, records: Records) -> Correlators | None:
    """On rank 0, with the bins collected. None if they do not yet give G and the densities with error bars."""
    plan, tuner, parts = sampler.plan, sampler.tuner, sections(sampler.plan)
    visits = sampler.bins[:, parts["visits"]].real
    filled = np.flatnonzero(visits.any(axis=1))
    signs = sampler.bins[:, parts["totals"]][:, TOTALS.index("sign")].real
    if sampler.bins[:, parts["density_matrix"]].any(axis=1).sum() < MIN_BINS:
        return None
    if not np.all(signs.sum() - np.append(signs, 0)):
        return None
    bins = sampler.bins if len(filled) == len(sampler.bins) else sampler.bins[filled]
    assembly = Assembly(plan, tuner.weights, bins, doubts(plan, tuner, visits[filled]))
    run = {
        "ranks": ranks,
        "steps": sum(track.steps for track in tracks),
        "cpu_seconds": sum(track.cpu_seconds for track in tracks),
        "seeds": np.array([track.seed for track in tracks]),
        "streams": np.array([track.stream for track in tracks]),
        "complete": 1,
        **diagnose(plan, tuner, bins, assembly, filled % ranks),
    }
    return assembly.correlators({**records, "model": model_records(plan.setting.model), "run": run})
