"""The correlators of what has been sampled so far, with the record of the run."""

from __future__ import annotations

import numpy as np

from ..impurity.model_records import model_records
from ..kernels.constants import TOTALS
from ..postproc.base.arrays import Array
from ..postproc.data.correlators import Correlators
from ..postproc.data.records import RunRecord
from .assembly import Assembly
from .diagnostics import MIN_BINS, diagnose
from .sampler import Sampler
from .transforms import sections
from .undersampling import Undersampling
from .walker_state import WalkerState


def bin_norms(sampler: Sampler) -> Array:
    return np.array(sampler.bins[:, sections(sampler.plan)["totals"]][:, TOTALS.index("sign")].real)


def filled_bins(samplers: list[Sampler], *, in_pairs: bool = False) -> Array:
    """By all of them. `in_pairs` leaves out a bin whose neighbour on the opposite bath is still empty."""
    filled = np.all([one.bins[:, sections(one.plan)["visits"]].any(axis=1) for one in samplers], axis=0)
    return np.flatnonzero(np.repeat(filled[::2] & filled[1::2], 2) if in_pairs else filled)


def build_correlators(
    sampler: Sampler, walker_states: list[WalkerState], ranks: int, filled: Array
) -> Correlators | None:
    """On rank 0, from these collected bins. None if they do not yet give G and the densities with error bars."""
    plan, tuner, parts = sampler.plan, sampler.tuner, sections(sampler.plan)
    signs = bin_norms(sampler)[filled]
    if sampler.bins[filled, parts["density_matrix"]].any(axis=1).sum() < MIN_BINS:
        return None
    if not np.all(signs.sum() - np.append(signs, 0)):
        return None
    removals = sampler.bins[filled, parts["removal"]][:, :1].real
    if plan.removal and (np.count_nonzero(removals) < MIN_BINS or not np.all(removals.sum() - np.append(removals, 0))):
        return None
    bins = sampler.bins if len(filled) == len(sampler.bins) else sampler.bins[filled]
    owners, trips = filled % ranks, sum(walker_state.round_trips for walker_state in walker_states)
    assembly = Assembly(plan, tuner.weights, bins, Undersampling.of(plan, tuner, bins, owners, trips))
    run: RunRecord = {
        "ranks": ranks,
        "steps": sum(walker_state.steps for walker_state in walker_states),
        "cpu_seconds": sum(walker_state.cpu_seconds for walker_state in walker_states),
        "seeds": np.array([walker_state.seed for walker_state in walker_states]),
        "streams": np.array([walker_state.stream for walker_state in walker_states]),
        "complete": 1,
        "uses_particle_hole": int(plan.symmetry.enabled),
        **diagnose(plan, tuner, bins, assembly, owners, trips),
    }
    return assembly.correlators({"model": model_records(plan.setting.model), "run": run})
