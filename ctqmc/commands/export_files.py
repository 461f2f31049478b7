"""`ctqmc export`: write a result in another program's format."""

import argparse
from pathlib import Path

from ..exchange import adga, text, triqs
from ..exchange.any_box import chosen_box
from ..postproc import Result, load
from ..postproc.base.errors import InputError
from ..postproc.base.progress import task
from ..postproc.report import summary
from ..postproc.vertex.legs import CHANNELS
from ..postproc.vertex.samples import METHODS, PARTS, SPINS
from ..system.output import check_output
from .info import add_site

TEXT_RANGES = ("n", "n2", "m")
TEXT_OPTIONS = {"channel": CHANNELS, "spin": SPINS, "notation": CHANNELS, "part": PARTS, "method": METHODS}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    formats = parser.add_subparsers(dest="format", required=True)

    def add_format(name: str, description: str, output: str) -> argparse.ArgumentParser:
        one = formats.add_parser(name, aliases=[name.upper()], help=description, description=description)
        one.add_argument("result", type=Path, help="a result file")
        one.add_argument("-o", "--output", type=Path, required=True, help=output)
        one.add_argument("--overwrite", action="store_true", help="replace files that exist")
        return one

    to_adga = add_format("adga", "the input files of ADGA", "the folder for the files")
    to_triqs = add_format("triqs", "an archive of TRIQS Green's functions", "the HDF5 file")
    for one in (to_adga, to_triqs):
        one.add_argument("--fermionic", type=int, metavar="N", help="n = -N..N-1 (default: the measured four-leg box)")
        one.add_argument("--bosonic", type=int, metavar="M", help="m = -M..M (default: the measured four-leg box)")
    to_adga.add_argument(
        "--k-grid", type=int, nargs=3, metavar=("NX", "NY", "NZ"), help="the grid of H(k) (default: that of DMFT)"
    )
    to_triqs.add_argument("--no-g2", action="store_true", help="leave out the two-particle Green's function")

    to_text = add_format("text", "one slice of one quantity, as columns", "the text file")
    add_site(to_triqs)
    add_site(to_text)
    to_text.add_argument("-q", "--quantity", choices=text.QUANTITIES, default="green", type=str.lower)
    to_text.add_argument(
        "-c", "--component", type=int, nargs="+", metavar="I", help="flavors, or with --spin orbitals, counted from 0"
    )
    for axis in TEXT_RANGES:
        to_text.add_argument(
            f"--{axis}", type=int, nargs="+", metavar="INDEX", help="one Matsubara index, or the first and the last"
        )
    for option, choices in TEXT_OPTIONS.items():
        to_text.add_argument(f"--{option}", choices=choices, type=str.lower)


def execute(arguments: argparse.Namespace) -> int:
    result, name = load(arguments.result, site=getattr(arguments, "site", 0)), arguments.format.lower()
    if arguments.output.exists() and arguments.output.samefile(arguments.result):
        raise InputError(f"{arguments.output} is the result itself. Choose another output with -o")
    if name != "adga":
        check_output(arguments.output, overwrite=arguments.overwrite)
    with task("export"):
        notes = {"adga": _to_adga, "triqs": _to_triqs, "text": _to_text}[name](result, arguments)
        notes += [f"Warning: {warning}" for warning in summary.warnings(result)]
    print("\n".join(notes))
    return 0


def _to_adga(result: Result, arguments: argparse.Namespace) -> list[str]:
    box = chosen_box(result, arguments.fermionic, arguments.bosonic)
    return adga.write(result, arguments.output, box, k_grid=arguments.k_grid, overwrite=arguments.overwrite)


def _to_triqs(result: Result, arguments: argparse.Namespace) -> list[str]:
    asked = (arguments.fermionic, arguments.bosonic) != (None, None)
    if arguments.no_g2 and asked:
        raise InputError("--fermionic and --bosonic give the box of G2, so they do not go with --no-g2")
    wanted = asked or (result.samples.four_leg_box is not None and not arguments.no_g2)
    box = triqs.box_of_g2(result, arguments.fermionic, arguments.bosonic) if wanted else None
    return triqs.write(result, arguments.output, box)


def _to_text(result: Result, arguments: argparse.Namespace) -> list[str]:
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    ranges, options = ({key: given[key] for key in keys if key in given} for keys in (TEXT_RANGES, TEXT_OPTIONS))
    return text.write(result, arguments.output, arguments.quantity, arguments.component, ranges, options)
