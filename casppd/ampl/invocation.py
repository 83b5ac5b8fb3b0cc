"""How an AMPL solver is called: its flags, and its options from the environment and the command line."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from casppd.call.options.ipopt import ALSO_UNDERSTOOD, is_ipopt_option
from casppd.call.options.phrases import SYNONYMS, read_phrases
from casppd.call.options.reading import SETTINGS, options_in_file
from casppd.problem.arguments import BadArgument

VARIABLES = ("ipopt_options", "casppd_options")  # the later wins
# The options that only an AMPL solver has, with their defaults.
OWN_OPTIONS = {
    "objno": 1, "wantsol": 0, "halt_on_ampl_error": "no", "run_sens": "no", "n_sens_steps": 1,
    "compute_red_hessian": "no",
}  # fmt: skip
WRITE_FILE, SHOW_VALUES, SHOW_DUALS, HIDE_MESSAGE = 1, 2, 4, 8  # the bits of wantsol
USAGE = """usage: casppd [flags] STUB [-AMPL] [name=value ...]
  -s      write STUB.sol, as -AMPL does
  -oFILE  write the solution to FILE
  -=      list the options
  -v      show the version"""


class Invocation(NamedTuple):
    model: Path
    solution: Path | None  # None if no file is wanted
    shown: int  # the bits of wantsol, for what goes to the console
    objective: int  # counted from 1, and 0 is none
    sensitivity_steps: int
    wants_reduced_hessian: bool
    options: dict[str, Any]  # for the call layer, with those of the option file


def option_names() -> list[str]:
    return sorted({*SETTINGS, *ALSO_UNDERSTOOD, *OWN_OPTIONS, "nlp_scaling_method", "warm_start_init_point"} - {"S"})


def _is_option(name: str) -> bool:
    return name in SETTINGS or name in OWN_OPTIONS or name in SYNONYMS or is_ipopt_option(name)


def _requoted(word: str) -> str:
    """The shell has taken the quotes from a value with blanks. But one word may also hold several options."""
    found = re.fullmatch(r"""([^\s=]+)=([^"'\s]\S*\s+([^\s=]+).*)""", word)
    return word if found is None or _is_option(found[3]) else f'{found[1]}="{found[2]}"'


def _gathered(words: list[str], environment: Mapping[str, str]) -> dict[str, Any]:
    """As in Ipopt, the command line overrides the environment, and the file overrides both."""
    options: dict[str, Any] = {}
    for variable in VARIABLES:
        options.update(read_phrases(environment.get(variable, ""), variable))
    options.update(read_phrases(" ".join(map(_requoted, words)), "the command line"))
    named = options.get("option_file_name")
    if named and not Path(named).is_file():
        raise BadArgument(f"option option_file_name must name a file, but there is no {named}")
    options |= options_in_file(named)
    return {name: value for name, value in options.items() if value is not None}


def _count(own: dict[str, Any], name: str) -> int:
    if not isinstance(own[name], int) or own[name] < 0:
        raise BadArgument(f"option {name} must be an integer of at least 0, not {own[name]!r}")
    return int(own[name])


def _is_yes(own: dict[str, Any], name: str) -> bool:
    if str(own[name]).lower() not in ("yes", "no"):
        raise BadArgument(f"option {name} must be yes or no, not {own[name]!r}")
    return str(own[name]).lower() == "yes"


def read_invocation(words: list[str], environment: Mapping[str, str]) -> Invocation:
    is_by_ampl = any(word.startswith("-AMPL") for word in words)
    words = [word for word in words if not word.startswith("-AMPL")]
    wants_file, named_file = is_by_ampl, ""
    while words and words[0].startswith("-"):
        flag = words.pop(0)
        if flag == "--":
            break
        if flag.startswith("-o"):
            named_file = flag[2:] or (words.pop(0) if words else "")
        elif flag not in ("-s", "-e"):  # the last hides an echo of the options, which we do not print
            raise BadArgument(f"{flag} is no flag.\n{USAGE}")
        wants_file |= flag != "-e"
    if not words:
        raise BadArgument(f"no model is named.\n{USAGE}")
    stub, *phrases = words
    model = Path(stub if stub.lower().endswith(".nl") and not Path(f"{stub}.nl").exists() else f"{stub}.nl")
    options = _gathered(phrases, environment)
    own = {name: options.pop(name, default) for name, default in OWN_OPTIONS.items()}
    wanted = _count(own, "wantsol")
    solution = Path(named_file) if named_file else model.with_suffix(".sol")
    return Invocation(
        model,
        solution if wants_file or wanted & WRITE_FILE else None,
        HIDE_MESSAGE if is_by_ampl else wanted,
        _count(own, "objno"),
        _count(own, "n_sens_steps") if _is_yes(own, "run_sens") else 0,
        _is_yes(own, "compute_red_hessian"),
        options,
    )
