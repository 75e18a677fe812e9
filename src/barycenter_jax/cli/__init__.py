"""The `barycenter-jax` command."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from barycenter_jax import __version__
from barycenter_jax.cli import check, demo, paper, verify


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            number = float(text)
        except ValueError:
            number = least - 1
        if not (number >= least and float(number).is_integer()):
            raise argparse.ArgumentTypeError(
                f"expected a whole number of at least {least}, got {text!r}"
            )
        return int(text) if text.isdigit() else int(number)

    return parse


def _parser() -> argparse.ArgumentParser:
    version = argparse.ArgumentParser(add_help=False)
    version.add_argument(
        "--version", action="version", version=f"barycenter-jax {__version__}"
    )
    parser = argparse.ArgumentParser(
        prog="barycenter-jax",
        description="Derivative-free optimization with the barycenter method.",
        parents=[version],
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., int], text: str) -> Callable[..., object]:
        added = commands.add_parser(
            name, help=text, description=text, parents=[version]
        )
        added.set_defaults(run=run)
        added.add_argument("--seed", type=_whole(0), default=0, help="default: 0")
        return added.add_argument

    option = command(
        "demo", demo.run, "Run many searches on the paper's three functions."
    )
    option("--searches", type=_whole(1), default=4096, help="default: 4096")
    option("--out", type=Path, default=Path("demo.png"), help="default: demo.png")

    option = command("verify", verify.run, "Check the four theorems by Monte Carlo.")
    option(
        "--samples", type=_whole(2), default=1_000_000, help="per check; default: 1e6"
    )
    option(
        "--json", dest="as_json", action="store_true", help="print JSON, not a table"
    )
    option("--plot", type=Path, metavar="DIR", help="save the sweeps' figures there")

    option = command(
        "check", check.run, "Check answers and speed on this machine's device."
    )
    option("--require", choices=["gpu", "tpu"], help="fail on any other device")
    option("--small", action="store_true", help="use small batches and few samples")
    option("--json", dest="as_json", action="store_true", help="end with a JSON report")

    option = command("paper", paper.run, "Draw the paper's six figures.")
    option(
        "--out",
        type=Path,
        metavar="DIR",
        default=Path("figures"),
        help="default: figures",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    try:
        status = options.pop("run")(**options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has seen enough. Python flushes once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ModuleNotFoundError, OSError, ValueError) as error:
        print(f"barycenter-jax: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
