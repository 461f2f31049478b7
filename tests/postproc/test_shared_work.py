"""The short cuts that spare work where G mixes flavors, each against the long way."""

from collections import Counter

import numpy as np
import pytest
from support.synthetic import exact, noisy

from ctqmc.postproc import Result
from ctqmc.postproc.base import array_cache
from ctqmc.postproc.data import tables
from ctqmc.postproc.data.equivalence import Equivalence
from ctqmc.postproc.data.tables import Box, ComponentMap, Table
from ctqmc.postproc.vertex import cache

UD = (0, 0, 1, 1)


@pytest.fixture(scope="module")
def mixing():
    return noisy(exact("spin mixing", 8, (5, 6), (2, 2)), 0, bins=16)


def assert_same(found, expected):
    assert expected.error.min() > 0
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-10)
    np.testing.assert_allclose(found.error, expected.error, rtol=1e-8)


def test_a_table_gathers_its_terms_as_one_by_one(monkeypatch):
    monkeypatch.setattr(tables, "GATHERED", 20)
    generator = np.random.default_rng(0)
    sums = generator.normal(size=(7, 3, 2)).astype(np.float32).view(np.complex64)[..., 0].T
    layout, norm = generator.integers(0, 4 * 7, (2, 4, 3)), np.array([1.0, 2.0, 4.0])
    component_map = ComponentMap(
        np.ones((1, 1), dtype=bool), np.zeros(2, dtype=int), np.array([1, 0]), np.array([0.5j, 2])
    )
    table = Table("test", "nm", Box(2, 1), component_map, sums, norm, layout)
    found = table.samples((0, 0), np.arange(-2, 2)[:, None], np.arange(-1, 2))
    for n, m in np.ndindex(4, 3):
        binned = 0
        for code, coefficient in ((layout[1, n, m], 0.5j), (layout[0, n, m], 2)):
            entry = sums[:, code // 4].astype(complex)
            binned = binned + coefficient * (entry.conj() if code & 1 else entry) * (-1 if code & 2 else 1)
        expected = np.append(binned.sum() / norm.sum(), (binned.sum() - binned) / (norm.sum() - norm))
        np.testing.assert_allclose(found[:, n, m], expected, rtol=1e-12)


def test_components_with_proportional_terms_are_equivalent():
    targets, rows = np.array([0, 0, 1, 1, 2, 2, 3]), np.array([0, 1, 1, 0, 0, 1, 0])
    component_map = ComponentMap(np.ones((2, 2), dtype=bool), targets, rows, np.array([1, 2, -6j, -3j, 1, 2.000001, 1]))
    classes = Equivalence(Table("test", "", Box(), component_map, np.ones((1, 2)), np.ones(1)))
    assert [classes.reduce(ij) for ij in np.ndindex(2, 2)] == [(1, (0, 0)), (-3j, (0, 0)), (1, (1, 0)), (1, (1, 1))]


@pytest.mark.parametrize("channel", ["ph", "pp"])
def test_k2_from_a_part_of_its_box_is_that_from_the_whole(mixing, channel):
    n, m = np.arange(-4, 4)[:, None], np.arange(-4, 5)
    whole = Result(mixing)
    whole.k2(channel, UD, 100, 0)
    assert_same(Result(mixing).k2(channel, UD, n, m), whole.k2(channel, UD, n, m))


def test_remembered_values_are_those_worked_out_afresh(mixing, monkeypatch):
    def ask():
        result = Result(mixing)
        found = [result.vertex(UD, n, 0, 1, part="measured") for n in (0, 1)]
        return found + [result.three_leg(channel, UD, n, 1) for channel in ("ph", "pp") for n in (0, 1)]

    remembered = ask()
    monkeypatch.setattr(cache.SharedWork, "remembered", lambda self, name, indices, fetch: fetch)
    for found, expected in zip(remembered, ask(), strict=True):
        assert_same(found, expected)


def test_no_entries_are_read_twice_for_one_point(mixing, monkeypatch):
    reads, samples = Counter(), Table.samples

    def counted(table, component, *indices):
        if table.name.startswith(("three_leg", "four_leg")):
            reads[table.name, component, np.array(indices).tobytes()] += 1
        return samples(table, component, *indices)

    monkeypatch.setattr(Table, "samples", counted)
    Result(mixing).four_leg(UD, 0, 1, 1)
    assert set(reads.values()) == {1}


def test_the_cache_forgets_exact_zeros_too(monkeypatch):
    monkeypatch.setattr(array_cache, "CACHE_BYTES", 10 * array_cache.ENTRY_BYTES)
    held = array_cache.ArrayCache()
    for key in range(30):
        held.get(key, lambda: None)
    assert [key for key in range(30) if key in held] == list(range(20, 30))


def test_rows_that_are_decoded_once_give_what_each_component_would(monkeypatch):
    random, box, rows = np.random.default_rng(0), Box(3, 2), 2 * tables._MANY_TERMS
    sums = random.normal(size=(4, rows * 30, 2)) @ [1, 1j]
    targets, coefficients = np.repeat([0, 3], rows), random.normal(size=2 * rows)
    terms = ComponentMap(np.ones((2, 2), dtype=bool), targets, np.tile(np.arange(rows), 2), coefficients)
    table = Table("mixed", "nm", box, terms, sums, np.arange(1.0, 5.0))
    questions = [(component, np.arange(-3, 3), m) for component in ((0, 0), (1, 1)) for m in (np.array(0), np.array(2))]
    shared = [table.samples(*question) for question in questions]
    monkeypatch.setattr(tables, "_MANY_TERMS", rows + 1)
    np.testing.assert_allclose(shared, [table.samples(*question) for question in questions], atol=1e-13)
