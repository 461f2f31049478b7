"""`ctqmc examples`: list the example cases, or copy them into a folder."""

import argparse
from pathlib import Path

from ..output import check_output
from ..postproc.errors import InputError

PACKAGE = Path(__file__).resolve().parent.parent


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="the folder to copy them into")
    parser.add_argument("--overwrite", action="store_true", help="replace files that are in the folder")


def _files() -> list[Path]:
    """An installed package holds the folder; in a checkout it stands beside the package."""
    folder = PACKAGE / "examples" if (PACKAGE / "examples").is_dir() else PACKAGE.parent / "examples"
    return sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))


def execute(arguments: argparse.Namespace) -> int:
    examples, folder = _files(), arguments.output
    if folder is not None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for path in examples:
                check_output(folder / path.name, overwrite=arguments.overwrite)
            for path in examples:
                (folder / path.name).write_bytes(path.read_bytes())
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror}. Choose another folder with -o") from None
    for path in examples:
        if path.suffix == ".toml":
            title = path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ").partition(". ")[0].rstrip(".")
            print(f"{path.name:22} {title}")
    print("Copy them with 'ctqmc examples -o DIR'" if folder is None else f"Wrote them in {folder}")
    return 0
