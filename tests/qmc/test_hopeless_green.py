"""A G that is mere noise has an inverse near zero in every bin, so Sigma would seem well known."""

from dataclasses import replace

import numpy as np
from support.raw_tables import hubbard

import ctqmc
from ctqmc import ed


def test_the_error_of_sigma_covers_a_green_function_far_past_its_bound():
    source, n = hubbard(measure={}), np.arange(4)
    sampled = ctqmc.run(source, steps=200_000, seed=1).correlators
    green = sampled.tables["green"]
    noise = np.random.default_rng(1).normal(size=(*green.sums.shape, 2)) @ [3000, 3000j]
    tables = sampled.tables | {"green": replace(green, sums=green.sums + green.norm[:, None] * noise)}
    sigma = ctqmc.Result(replace(sampled, tables=tables), estimators="plain").self_energy((0, 0), n)
    assert np.all(abs(sigma.value - ed.run(source).self_energy((0, 0), n).value) < 3 * sigma.error)


def test_the_error_of_sigma_stays_within_what_its_first_moment_allows():
    """With G known to 30 %, 1 / G could be ten times as large. But Sigma is within Sigma_1 / nu of Hartree."""
    source, n = hubbard(measure={}), np.arange(4, 8)
    sampled = ctqmc.run(source, steps=200_000, seed=1).correlators
    green = sampled.tables["green"]
    scatter = np.random.default_rng(1).normal(size=green.sums.shape)
    noise = 0.3 * np.sqrt(len(scatter)) * (scatter - scatter.mean(axis=0)) * green.sums.sum(axis=0) / green.norm.sum()
    tables = {name: table for name, table in sampled.tables.items() if not name.startswith("green_")}
    tables["green"] = replace(green, sums=green.sums + green.norm[:, None] * noise)
    noisy, exact = ctqmc.Result(replace(sampled, tables=tables)), ed.run(source)
    assert np.all(noisy.self_energy((0, 0), n).error < 0.6 / abs(exact.green((0, 0), n).value))
