"""The command line."""

import argparse
import math
import sys
from pathlib import Path

from casppd.version import AS_IPOPT, __version__

SOLVERS, TRANSCRIPTIONS = ("ppd", "paper", "ipopt", "tuned"), ("radau", "penalty")
COMMANDS = ("compare", "bench", "doctor", "run")
AMPL_FLAGS = ("-AMPL", "-s", "-o", "-e", "-=", "-?")  # how they begin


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
    run.add_argument(
        "--also",
        action="append",
        default=[],
        metavar="SOLVER",
        help="take over this solver of CasADi's too, or several with commas between",
    )
    run.add_argument("script", type=Path)
    run.add_argument("arguments", nargs=argparse.REMAINDER, help="passed to the script")
    return parser


def _is_for_ampl(words: list[str]) -> bool:
    if not words or words[0] == "run":
        return False
    if words[0] in COMMANDS:
        return "-AMPL" in words
    has_model = words[0].lower().endswith(".nl") or Path(f"{words[0]}.nl").is_file()
    return has_model or words[0] == "--" or any(word.startswith(AMPL_FLAGS) for word in words)


def _run_script(parser: argparse.ArgumentParser, given: argparse.Namespace) -> int:
    from casppd.frontend.takeover import checked_names
    from casppd.script import run_script

    if not given.script.is_file():
        parser.error(f"{given.script} is no file; give a Python script")
    try:
        also = checked_names(name for each in given.also for name in each.split(","))
    except ValueError as error:
        parser.error(f"--{error}")
    return run_script(given.script, given.arguments, also)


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
    if _is_for_ampl(words):
        from casppd.ampl import command

        return command.main(words)
    parser = _parser()
    given = parser.parse_args(words)
    if given.command == "doctor":
        from casppd.doctor.report import examine

        return examine()
    return _run_script(parser, given) if given.command == "run" else _measure(given)
