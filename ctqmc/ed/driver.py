"""From a case to a result by exact diagonalization, with the DMFT loop if the case has a lattice."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..case import Case, read_case, warn_in_python
from ..impurity.model import Model
from ..impurity.model_records import model_records
from ..postproc import Result
from ..postproc.base.errors import InputError
from ..postproc.data.correlators import Correlators
from ..postproc.data.records import ResultRecords
from ..postproc.io import result_file
from ..system.output import check_output
from ..system.parallel import World
from .fit import BathFit, fit_bath
from .fock import MAX_MODES
from .solver import check_size, solve

# A fitted bath fills the model up to this many spin-orbitals, with at most `USUAL_BATH_LEVELS` for each flavor.
USUAL_MODES = 12
USUAL_BATH_LEVELS = 4
POOR_FIT = 0.02


def run(
    case: Case | str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    world: World | None = None,
    log: Callable[[str], None] | None = None,
) -> Result:
    """Solve a case by exact diagonalization, and save the result if `output` is given.

    `case` is the path of a case file, or a mapping with the same keys. Every correlator is a sum over the eigenstates
    of impurity and bath together, with the weights e^{-beta E} / Z. A lattice is first solved by DMFT, with a few
    fitted bath levels. A model that is too large raises `InputError`, and so does an `output` that exists, unless
    `overwrite` is set.

    With a `world`, the call is collective and every rank gets the result. `log` is told of DMFT's progress on rank 0.

    Without interaction, one bath level gives G = 1 / (i nu - V^2 / (i nu)):

    >>> import ctqmc.ed
    >>> free = {
    ...     "beta": 2.0,
    ...     "impurity": {"orbitals": 1, "mu": 0.0},
    ...     "interaction": {"type": "kanamori", "u": 0.0},
    ...     "bath": {"energies": [0.0], "hoppings": [[1.0]]},
    ... }
    >>> print(f"{ctqmc.ed.run(free).green((0, 0), 0).value.imag:.4f}")
    -0.4530
    """
    world = world or World()
    parsed = world.on_root(lambda: case if isinstance(case, Case) else read_case(case))
    if world.is_root and log:
        for line in parsed.remarks():
            log(line)
    elif world.is_root:
        warn_in_python(parsed.warnings)
    if output is not None:
        world.on_root(lambda: check_output(output, overwrite=overwrite))
    try:
        if parsed.lattice is None:
            problems = [(parsed.model(), ResultRecords())]
        else:
            problems = _dmft(parsed, world, log if log and world.is_root else lambda line: None)
        solved = [solve(model, parsed.measure, world=world) for model, _ in problems]
    except InputError as error:
        raise InputError(f"{parsed.path}: {error}" if parsed.path else str(error)) from None
    for index, (model, records) in enumerate(problems):
        if parsed.warnings:
            records["run"] = {"warnings": parsed.with_warnings(records.get("run", {}).get("warnings", ""))}
        records |= parsed.records() | {"solver": "ed", "model": model_records(model)}
        solved[index] = replace(solved[index], records=records)
    correlators = Correlators.of_impurities(solved)
    if output is not None:
        world.on_root(lambda: result_file.save(correlators, output))
    return Result(correlators)


def _bath_levels(case: Case, flavors: int) -> int:
    levels = case.dmft.bath_levels or max(1, min(USUAL_BATH_LEVELS, USUAL_MODES // flavors - 1))
    if flavors * (levels + 1) > MAX_MODES:
        most = MAX_MODES // flavors - 1
        raise InputError(
            f"{flavors // 2} orbitals with {levels} bath levels each have {flavors * (levels + 1)} spin-orbitals, and "
            f"exact diagonalization takes at most {MAX_MODES}: "
            + (f"set [dmft] bath_levels = {most}, or " if most > 0 else "")
            + "use 'ctqmc run'"
        )
    return levels


def _dmft(case: Case, world: World, log: Callable[[str], None]) -> list[tuple[Model, ResultRecords]]:
    """The last impurity problems with their fitted baths, and the records of the loop. Rank 0 keeps the loop."""
    from ..dmft import DmftLoop

    levels = [_bath_levels(case, len(interaction)) for interaction in case.crystal.interactions]
    one_particle = case.measure.one_particle_only()
    loop: DmftLoop | None = None
    fits: list[BathFit] = []

    def advance(solved: tuple[list[Result], list[Model]] | None) -> tuple[list[Model], list[ResultRecords]]:
        nonlocal loop, fits
        loop = loop or DmftLoop(case)
        if solved is not None:
            log(f"{loop.update(*solved)} (bath misfit {max(fit.misfit for fit in fits):.1e})")
        targets = loop.final_models() if loop.finished else loop.models()
        fits = [fit_bath(one.bath, case.beta, levels[i], fits[i] if fits else None) for i, one in enumerate(targets)]
        models = [replace(target, bath=fit.bath) for target, fit in zip(targets, fits, strict=True)]
        for model in models if solved is None else ():
            check_size(model, case.measure, world.size)
        if not loop.finished:
            return models, []
        return models, [records | _of_fit(fit) for records, fit in zip(loop.result_records(), fits, strict=True)]

    models, records = world.on_root(partial(advance, None))
    while not records:
        results = [Result(solve(model, one_particle, world=world)) for model in models]
        models, records = world.on_root(partial(advance, (results, models)))
    return list(zip(models, records, strict=True))


def _of_fit(fit: BathFit) -> ResultRecords:
    records: ResultRecords = {"bath_fit": {"levels": fit.matrices.shape[1], "misfit": fit.misfit}}
    if fit.misfit > POOR_FIT:
        records["run"] = {
            "warnings": f"The fitted bath misses the lattice's hybridization by {fit.misfit:.0%}, which no error "
            "bar covers. Raise [dmft] bath_levels, or use 'ctqmc run'"
        }
    return records
