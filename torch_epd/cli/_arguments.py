"""The command line's grammar."""

import argparse
from typing import NoReturn

from ..estimation import KERNELS
from ..quantization import INITS
from . import _commands

FILES = "diagram files, folders or quoted globs"


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def parser() -> Parser:
    from importlib.metadata import version

    # No abbreviations: a flag that is added later must not break a script.
    root = Parser("torch-epd", description="Expected persistence diagrams.", allow_abbrev=False)
    root.add_argument("--version", action="version", version=f"%(prog)s {version('torch-epd')}")
    commands = root.add_subparsers(required=True, metavar="COMMAND")
    for declare in (_quantize, _distance, _histogram):
        name = declare.__name__.lstrip("_")
        command = commands.add_parser(
            name, help=declare.__doc__, description=declare.__doc__, allow_abbrev=False
        )
        declare(command)
        _shared(command)
        command.set_defaults(run=getattr(_commands, name))
    return root


def _quantize(command: Parser) -> None:
    """Find k weighted points that stand for the diagrams' EPD."""
    add = command.add_argument
    add("files", nargs="+", metavar="FILES", help=FILES)
    add("-k", type=int, required=True, help="the number of centroids")
    add("-p", type=float, default=2.0, help="the exponent, from 1 to inf (default: 2)")
    add("--init", choices=INITS, default="spread", help="how to seed (default: spread)")
    add("--batch-size", type=int, default=10, metavar="N", help="diagrams a step (default: 10)")
    add("--refine", type=int, default=20, metavar="N", help="the most Lloyd passes (default: 20)")
    add("--seed", type=int, default=0, help="for the seeding (default: 0)")
    add("-o", "--output", metavar="OUT", help="write the centroids and masses as a diagram file")


def _distance(command: Parser) -> None:
    """Print OT_p between two diagrams, or a line for each pair of two sets."""
    add = command.add_argument
    add("a", metavar="A", help=FILES)
    add("b", metavar="B", help="likewise; a single diagram is compared with each of the others")
    add("-p", type=float, default=2.0, help="the exponent; inf is the bottleneck (default: 2)")
    add("--internal-p", type=float, default=2.0, metavar="Q", help="the ground norm (default: 2)")
    add(
        "--essential",
        choices=("drop", "match"),
        default="drop",
        help="infinite bars (default: drop)",
    )
    add("--blur", type=float, help="estimate by Sinkhorn at this blur")


def _histogram(command: Parser) -> None:
    """Bin the diagrams' EPD. Rows are births."""
    add = command.add_argument
    add("files", nargs="+", metavar="FILES", help=FILES)
    add("--bins", type=_bins, default=50, metavar="N", help="a number, or HxW (default: 50)")
    add(
        "--range",
        type=float,
        nargs=4,
        metavar=("X0", "X1", "Y0", "Y1"),
        help="default: all the points",
    )
    add("--kernel", choices=KERNELS, default="hard", help="default: hard")
    add("--bandwidth", type=float, metavar="S", help="the Gaussian's standard deviation")
    add("--persistence-power", type=float, default=0.0, metavar="W", help="weigh by persistence^W")
    add("--axes", choices=("birth-death", "birth-persistence"), default="birth-death")
    add("-o", "--output", metavar="OUT", help="write the grid: .npy, .npz with edges, .csv or text")


def _shared(command: Parser) -> None:
    add = command.add_argument
    add("--plot", metavar="PNG", help="save a picture")
    add("--device", default="cpu", metavar="D", help="a torch device (default: cpu)")
    add("--dim", type=int, help="the homology degree, where files carry several")
    add("--columns", metavar="NAMES", help="what the columns are, as in dim,birth,death")
    add("--infinity", type=float, metavar="X", help="the death that stands for inf, such as -1")
    add("--max-death", type=float, metavar="X", help="cap infinite bars here, and so count them")


def _bins(text: str) -> int | tuple[int, ...]:
    try:
        counts = tuple(int(part) for part in text.lower().split("x"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or HxW, got {text!r}") from None
    return counts[0] if len(counts) == 1 else counts
