"""`casppd run`"""

import importlib
import importlib.abc
import runpy
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from casppd.redirection import redirect

CYIPOPT = ("cyipopt", "cyipopt.exceptions", "cyipopt.ipopt_wrapper", "cyipopt.scipy_interface")
# It looks up each result by the exact sentence that the real cyipopt has for it, and so is left with that.
PYNUMERO = "pyomo.contrib.pynumero.interfaces.cyipopt_interface"


class _CyipoptStandIn(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self) -> None:
        self.was_used = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in CYIPOPT or (PYNUMERO in sys.modules and not self.was_used):
            return None
        return ModuleSpec(name, self, is_package=name == CYIPOPT[0])

    def exec_module(self, module: ModuleType) -> None:
        ours = importlib.import_module("casppd.cyipopt")
        vars(module).update({name: getattr(ours, name) for name in (*ours.__all__, "__all__", "__version__")})
        self.was_used = True


def run_script(script: Path, arguments: list[str], also: list[str]) -> int:
    sys.argv = [str(script), *arguments]
    sys.path.insert(0, str(script.resolve().parent))
    stand_in = _CyipoptStandIn()
    with redirect(also) as redirection:
        sys.meta_path.insert(0, stand_in)
        try:
            runpy.run_path(str(script), run_name="__main__")
        finally:
            sys.meta_path.remove(stand_in)
    if not (redirection._was_used or stand_in.was_used):
        print(
            'casppd solved nothing here: this process never asked CasADi, Pyomo or cyipopt for "ipopt".',
            file=sys.stderr,
        )
    return 0
