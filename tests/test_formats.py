"""Files of every format version open whole, and checkpoints go on."""

import shutil
import tomllib
from pathlib import Path

import pytest
from raw_tables import assert_within_errors, exact_tables, pulls

import ctqmc
from ctqmc.job import checkpoint
from ctqmc.postproc import result_file

FOLDERS = sorted((Path(__file__).parent / "formats").iterdir())


def assert_right(result, folder):
    source = tomllib.loads((folder / "case.toml").read_text())
    assert_within_errors(pulls(result.correlators, exact_tables(source, result.correlators)))


def test_the_present_formats_have_samples():
    assert {checkpoint.FORMAT_VERSION, result_file.FORMAT_VERSION} <= {int(folder.name) for folder in FOLDERS}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_result_opens_and_its_checkpoint_goes_on(folder, tmp_path):
    old = ctqmc.load(folder / "case.h5")
    assert_right(old, folder)
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    new = ctqmc.run(tmp_path / "case.toml", tmp_path / "case.h5", steps=200_000, resume=True)
    assert new.correlators.tables.keys() == old.correlators.tables.keys()
    assert new.correlators.records["run"]["steps"] >= 400_000
    assert_right(new, folder)
