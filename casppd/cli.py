"""The command line."""

import argparse
import math
import runpy
import sys
from pathlib import Path

from casppd import __version__
from casppd.frontend.redirection import redirect

SOLVERS, TRANSCRIPTIONS = ("ppd", "paper", "ipopt", "tuned"), ("radau", "penalty")
# Pyomo's newer interface takes a solver for Ipopt only if this is how it answers --version.
AS_IPOPT = f"Ipopt 3.14.0 interface of casppd {__version__}"


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, not {text!r}")
    return int(text)


def _seconds(text: str) -> float:
    if not 0.0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number of seconds, not {text!r}")
    return float(text)


def _solvers(text: str) -> list[str]:
    if not set(text.split(",")) <= set(SOLVERS):
        raise argparse.ArgumentTypeError(f"must be some of {','.join(SOLVERS)}, not {text!r}")
    return list(dict.fromkeys(text.split(",")))


def _parser() -> argparse.ArgumentParser:
    solving = argparse.ArgumentParser(add_help=False)
    solving.add_argument("--seconds", type=_seconds, default=60.0, help="limit for one solve (default: %(default)s)")
    solving.add_argument(
        "--transcription", choices=TRANSCRIPTIONS, default="radau", help="of control problems (default: %(default)s)"
    )
    solving.add_argument("--elements", type=_count, help="of control problems (default: the model's MESH)")
    solving.add_argument("--degree", type=_count, help="of control problems (default: the model's MESH)")

    parser = argparse.ArgumentParser(
        prog="casppd",
        description="A solver for nonlinear programs written in CasADi.",
        epilog="For Pyomo, AMPL and JuMP, `casppd STUB -AMPL [name=value ...]` solves STUB.nl and writes STUB.sol.",
    )
    parser.add_argument("-v", action="version", version=f"casppd {__version__}")
    parser.add_argument("--version", action="version", version=AS_IPOPT, help="the same, for Pyomo's Ipopt interface")
    command = parser.add_subparsers(dest="command", required=True)
    compare = command.add_parser("compare", parents=[solving], help="solve one model with casppd and with Ipopt")
    compare.add_argument("model", type=Path, help="a .py file that defines problem(), or a .nl file")
    bench = command.add_parser("bench", parents=[solving], help="solve many models, each in its own process")
    bench.add_argument("paths", type=Path, nargs="+", metavar="PATH", help="model files, or folders of them")
    bench.add_argument("--output", type=Path, default=Path("bench-results.json"), help="(default: %(default)s)")
    for each, default in ((compare, "ppd,ipopt,tuned"), (bench, "ppd,ipopt")):
        each.add_argument(
            "--solvers", type=_solvers, default=default, help=f"some of {','.join(SOLVERS)} (default: {default})"
        )
    command.add_parser("doctor", help="compile the kernels if need be, and check them on this machine")
    run = command.add_parser("run", help='run a script with its "ipopt" solves redirected to casppd')
    run.add_argument("script", type=Path)
    run.add_argument("arguments", nargs=argparse.REMAINDER, help="passed to the script")
    return parser


def _run_script(script: Path, arguments: list[str]) -> int:
    sys.argv = [str(script), *arguments]
    sys.path.insert(0, str(script.resolve().parent))
    with redirect() as redirection:
        runpy.run_path(str(script), run_name="__main__")
    if not redirection._was_used:
        print('casppd solved nothing here: this process never asked CasADi for "ipopt".', file=sys.stderr)
    return 0


def _measure(given: argparse.Namespace) -> int:
    from casppd.ampl.scanner import UnreadableModel
    from casppd.bench import cases, commands

    how = cases.Discretisation(given.transcription, given.elements, given.degree)
    try:
        if given.command == "compare":
            return commands.compare(given.model, how, given.solvers, given.seconds)
        return commands.bench(given.paths, how, given.solvers, given.seconds, given.output)
    except UnreadableModel as error:
        print(f"casppd: {error}", file=sys.stderr)
        return 2


def main(argv: list[str] | None = None) -> int:
    """Each command imports what it needs, since a modelling language pays for the start at every solve."""
    words = sys.argv[1:] if argv is None else argv
    if "-AMPL" in words and words[0] != "run":
        from casppd.ampl import command

        return command.main(words)
    parser = _parser()
    given = parser.parse_args(words)
    if given.command == "doctor":
        from casppd.doctor.report import examine

        return examine()
    if given.command != "run":
        return _measure(given)
    if not given.script.is_file():
        parser.error(f"{given.script} is no file; give a Python script")
    return _run_script(given.script, given.arguments)
