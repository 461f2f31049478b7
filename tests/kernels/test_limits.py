"""What the chain cannot count is refused, and the sanitized build is what it claims to be."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.raw_tables import hubbard

import ctqmc
from ctqmc.case import read_case
from ctqmc.kernels import chain_complex, chain_real, limits
from ctqmc.kernels.walker import make_walker
from ctqmc.qmc.plan import Plan, Setting


def problem():
    parsed = read_case(hubbard())
    return Plan(Setting(parsed.model(), parsed.measure)).problem


def test_a_walker_refuses_counts_past_32_bits():
    small = problem()
    elements = np.broadcast_to(0.0, 2**31)
    for too_large, cause in (
        (replace(small, local=replace(small.local, elements=elements)), "matrix elements"),
        (replace(small, hybridization=replace(small.hybridization, max_order=50_000)), "entries of a determinant"),
    ):
        with pytest.raises(OverflowError, match=cause):
            make_walker(too_large, np.random.SFC64(0))


def test_a_run_names_the_count_and_the_mend(monkeypatch):
    monkeypatch.setattr(limits, "LARGEST_COUNT", 10_000)
    measure = {"three_leg": {"fermionic": 40, "bosonic": 40}}
    with pytest.raises(ctqmc.InputError, match=r"frequencies of one worm class.*smaller boxes"):
        ctqmc.run(hubbard(measure=measure), steps=1000)


def test_a_walker_refuses_a_state_that_is_not_of_its_problem():
    walker = make_walker(problem(), np.random.SFC64(0))
    before = walker.state()
    for state in ([10_000, 0, 0], [-2, 0, 0], [0, 99, 0], [0, 0, 7]):
        assert not walker.restore(np.array([*state, 1, 1, 1]))
    assert np.array_equal(walker.state(), before)


@pytest.mark.skipif("CTQMC_TEST_SANITIZED" not in os.environ, reason="only under `make test-sanitized`")
@pytest.mark.parametrize("module", [chain_real, chain_complex])
def test_the_sanitized_build_is_the_one_in_use(module):
    binary = Path(module.__file__).read_bytes()
    assert b"__asan_report" in binary
    assert b"__ubsan_handle" in binary
