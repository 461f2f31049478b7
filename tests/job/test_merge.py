from dataclasses import replace

import numpy as np
import pytest
from support.jobs import SMALL, assert_matches_hubbard, write_case

import ctqmc
from ctqmc.commands.cli import main
from ctqmc.job.merging import merge
from ctqmc.postproc import Result
from ctqmc.postproc.data.tables import ComponentMap
from ctqmc.postproc.io import result_file
from ctqmc.postproc.report import summary

UP_DOWN = (0, 0, 1, 1)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A long run that measures seldom, a short one that measures often, and one with few bins."""
    folder = tmp_path_factory.mktemp("runs")
    for seed, (steps, interval) in enumerate([(400_000, 20), (100_000, 2), (20_000, 4)]):
        case = write_case(folder, f"{SMALL}[run]\nmeasure_interval = {interval}\n")
        ctqmc.run(case, folder / f"{seed}.h5", steps=steps, seed=seed)
    return [folder / f"{seed}.h5" for seed in range(3)]


def saved(correlators, path):
    result_file.save(correlators, path, readable=False)
    return path


def test_weight_follows_steps(runs, tmp_path):
    assert main(["merge", *map(str, runs), "-o", str(tmp_path / "all.h5")]) == 0
    merged, parts = ctqmc.load(tmp_path / "all.h5"), [ctqmc.load(path) for path in runs]
    steps = [part.correlators.records["run"]["steps"] for part in parts]
    assert len(parts[2].correlators.tables["green"].norm) < 32
    for name, table in merged.correlators.tables.items():
        means = [t.sums.sum(0) / t.norm.sum() for t in (part.correlators.tables[name] for part in parts)]
        np.testing.assert_allclose(table.sums.sum(0) / table.norm.sum(), np.average(means, 0, steps), atol=1e-12)
    n = np.arange(40)
    expected = np.linalg.norm([w * p.green((0, 0), n).error for w, p in zip(steps, parts, strict=True)]) / sum(steps)
    assert np.linalg.norm(merged.green((0, 0), n).error) == pytest.approx(expected, rel=0.15)
    assert merged.correlators.records["run"]["steps"] == sum(steps)
    assert_matches_hubbard(merged)


def test_merged_files_merge_again_but_not_with_their_parts(runs, tmp_path):
    first_two = saved(merge(runs[:2]), tmp_path / "two.h5")
    at_once, in_turn = Result(merge(runs)), Result(merge([first_two, runs[2]]))
    for one, other in [(r.two_leg("ph", UP_DOWN, 1) for r in (at_once, in_turn))]:
        assert (one.value, one.error) == pytest.approx((other.value, other.error), rel=1e-10)
    for again in ([first_two, runs[1]], [runs[0], runs[0]]):
        with pytest.raises(ctqmc.InputError, match="same random stream"):
            merge(again)


def test_a_component_that_one_run_never_visited_is_kept(runs, tmp_path):
    short = result_file.read_correlators(runs[2])
    table = short.tables["two_leg_pp"]
    known = table.component_map.known.copy()
    known.flat[table.component_map.targets] = False
    nothing = np.zeros(0, dtype=int)
    short.tables["two_leg_pp"] = replace(table, component_map=ComponentMap(known, nothing, nothing, nothing * 1.0))
    merged = Result(merge([saved(short, tmp_path / "short.h5"), runs[0]]))
    assert merged.two_leg("pp", UP_DOWN, 0).value == Result(merge([runs[2], runs[0]])).two_leg("pp", UP_DOWN, 0).value


def test_runs_that_disagree_are_pointed_out(runs, tmp_path):
    assert "disagree" not in " ".join(summary.warnings(Result(merge(runs))))
    stuck = result_file.read_correlators(runs[1])
    stuck.records["run"]["order"] += 30 * stuck.records["run"]["order_error"]
    assert "disagree" in " ".join(summary.warnings(Result(merge([runs[0], saved(stuck, tmp_path / "stuck.h5")]))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mu = 1.0", "mu = 1.01", "differ in the levels or mu"),
        ("bosonic = 8", "bosonic = 9", "boxes differ for two_leg_ph"),
        ("[measure]", "[measure]\nsymmetry = false", "different components"),
    ],
)
def test_different_runs_are_refused(runs, tmp_path, capsys, old, new, message):
    ctqmc.run(write_case(tmp_path, SMALL.replace(old, new)), tmp_path / "other.h5", steps=50_000, seed=9)
    assert main(["merge", str(runs[0]), str(tmp_path / "other.h5"), "-o", str(tmp_path / "all.h5")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "all.h5").exists()


def test_other_solvers_missing_files_and_existing_outputs_are_refused(runs, tmp_path, capsys):
    sampled = result_file.read_correlators(runs[1])
    exact = saved(replace(sampled, records={"solver": "ed"}), tmp_path / "exact.h5")
    for other, output, message in [
        (exact, tmp_path / "all.h5", "only results of `ctqmc run`"),
        (tmp_path / "none.h5", tmp_path / "all.h5", "cannot read"),
        (runs[1], runs[0], "--overwrite"),
    ]:
        assert main(["merge", str(runs[0]), str(other), "-o", str(output)]) == 2
        assert message in capsys.readouterr().err


def test_the_bound_on_unseen_events_is_kept_apart_and_shrinks_as_in_one_long_run(tmp_path):
    """The doubly occupied state lies too high to be met."""
    case = write_case(tmp_path, SMALL.replace("u = 2.0", "u = 4000.0"))
    parts = [ctqmc.run(case, tmp_path / f"{seed}.h5", steps=30_000, seed=seed) for seed in range(4)]
    table = ctqmc.load(tmp_path / "0.h5").correlators.tables["density_density"]
    (row,), _ = table.component_map.terms((0, 1))
    assert np.count_nonzero(table.sums[:, row]) < len(table.sums) / 2
    assert table.undersampling[row] > 0
    errors = [part.double_occupancy(0).error for part in parts]
    assert errors[0] >= table.undersampling[row]
    merged = Result(merge(tmp_path / f"{seed}.h5" for seed in range(4)))
    assert merged.double_occupancy(0).error == pytest.approx(max(errors) / 4, rel=0.3)
