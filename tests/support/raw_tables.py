"""Sampled tables against exact ones, before any post-processing."""

from dataclasses import replace

import numpy as np

import ctqmc
from ctqmc.case import read_case
from ctqmc.ed import solve

SMALL_BOXES = {
    "two_leg": {"bosonic": 3},
    "three_leg": {"fermionic": 2, "bosonic": 1},
    "four_leg": {"fermionic": 1, "bosonic": 1},
}
_SOLVED = {}
# Their diagonals are sums over the density matrix, so in a mean they would count its noise four times.
_FROM_THE_DENSITY_MATRIX = ("density", "moment_qq", "density_density")


def case(beta, impurity, interaction, bath=None, measure=SMALL_BOXES, **run):
    found = {"beta": beta, "impurity": impurity, "interaction": {"type": "kanamori", **interaction}}
    return found | {"measure": measure, "run": run} | ({"bath": bath} if bath else {})


def hubbard(**options):
    bath = {"energies": [-0.5, 0.3], "hoppings": [[0.5], [0.4]]}
    return case(4.0, {"orbitals": 1, "mu": 0.8, "levels": [-0.1, 0.1]}, {"u": 2.0}, bath, **options)


def kanamori(**options):
    bath = {"energies": [0.2, -0.3], "hoppings": [[0.7, 0.0], [0.0, 0.6]]}
    return case(3.0, {"orbitals": 2, "mu": 1.6, "levels": [0.0, 0.3]}, {"u": 2.0, "j": 0.5}, bath, **options)


def mixing(**options):
    impurity = {"orbitals": 2, "mu": 1.0, "levels": [[0.1, "0.2+0.15j"], ["0.2-0.15j", -0.2]]}
    bath = {"energies": [0.3, -0.25], "hoppings": [[0.6, "0.2+0.3j"], ["0.25j", 0.5]]}
    return case(2.0, impurity, {"u": 2.0, "j": 0.3}, bath, **options)


def exact_tables(source, sampled):
    parsed = read_case(source)
    boxes = {
        name: table.box
        for name, key in (("two_leg", "two_leg_ph"), ("three_leg", "three_leg_ph"), ("four_leg", "four_leg"))
        if (table := sampled.tables.get(f"{key}_q", sampled.tables.get(key)))
    }
    measure = replace(parsed.measure, green=sampled.tables["green"].box, **boxes)
    key = repr((source | {"run": None}, sampled.shift.tolist()))
    if key not in _SOLVED:
        _SOLVED[key] = solve(parsed.model(), measure, shift=sampled.shift).tables
    return _SOLVED[key]


class Pulls(dict):
    """With `noise`: the median table's error against its largest value, times the root of the number of steps."""

    noise: float


def pulls(sampled, exact, reach=2):
    """{table: |deviation| / error} at the lowest frequencies, for every component that either one holds."""
    found, relative_errors = Pulls(), []
    for name, table in sampled.tables.items():
        reference = exact[name.removesuffix("_segments").removesuffix("_removal")]
        indices = np.meshgrid(*([i for i in table.box.indices(axis) if -reach <= i < reach] for axis in table.axes))
        components = {*table.component_map.nonzero(), *reference.component_map.nonzero()}
        values, errors, sizes = [], [], []
        for component in sorted(components):
            if table.component_map.known[component] and reference.component_map.known[component]:
                samples = table.samples(component, *indices)
                error = np.sqrt((len(samples) - 2) * samples[1:].var(axis=0))
                truth = reference.samples(component, *indices)[0]
                deviation = np.abs(samples[0] - truth)
                errors.append(np.mean(error))
                sizes.append(np.abs(truth).max())
                values += list(np.ravel(deviation / (error + 1e-7))[np.ravel((error > 0) | (deviation > 1e-7))])
        found[name] = np.array(values)
        if max(sizes, default=0) > 1e-7 and max(errors) > 0:
            relative_errors.append(np.median(errors) / max(sizes))
    found.noise = np.median(relative_errors) * np.sqrt(sampled.records["run"]["steps"])
    return found


def sample_and_compare(source, steps, seed=1):
    sampled = ctqmc.run(source, steps=steps, seed=seed).correlators
    return pulls(sampled, exact_tables(source, sampled))


def assert_within_errors(found, noise=50):
    """With 32 bins, a real value is off by 5 errors once in 50,000 times. `noise` bounds that of `Pulls`."""
    everything = np.concatenate([values for name, values in found.items() if name not in _FROM_THE_DENSITY_MATRIX])
    assert len(everything) > 10
    assert found.noise < noise, "errors that are far too large agree with anything"
    assert {name: values.max() for name, values in found.items() if values.max(initial=0) > 5} == {}
    assert 0.5 < np.sqrt(np.mean(everything**2)) < 1.5
