import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of case files with exact values."""
    return Path(__file__).parent / "reference"


@pytest.fixture(scope="session")
def external_data():
    """Other programs' files, which their licences keep out of this project."""
    folder = os.environ.get("CTQMC_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CTQMC_DATA to the folder of other programs' sample files")
    return Path(folder)
