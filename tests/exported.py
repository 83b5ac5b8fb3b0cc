"""Compiling exported code for the tests: quickly, and with every warning an error."""

import re
import subprocess
from unittest import mock

import casadi as ca
import numpy as np
import pytest

from casppd.control.feedback.deploying import export as controllers
from casppd.control.feedback.deploying.compiled import CompiledController
from casppd.exporting import function as functions
from casppd.exporting import library
from casppd.exporting.files import write_files
from casppd.exporting.signatures import signature_of

STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror")
SOLVED, ITERATION_LIMIT, STALLED, INVALID_ARGUMENT, UNDEFINED_MODEL, OTHER_BOUNDS = range(6)

needs_compiler = pytest.mark.skipif(library.find_compiler() is None, reason="needs a C compiler")


def strict_flags():
    return mock.patch.object(library, "FLAGS", (*STRICT, "-O0", "-fPIC", "-shared"))


def _loaded(export, folder):
    (source, *_), _ = write_files(folder, export.files)
    with strict_flags():
        return library.load_library(source)


class ExportedFunction:
    """NAME_solve, called by the names of the inputs. It returns the outputs, the status and the iterations."""

    def __init__(self, function, folder, **typical):
        self._function, self._signature = function, signature_of(function)
        export = functions.prepare_export(self._signature, self._signature.read_inputs(typical))
        self.code = export.files[f"{function.name()}.c"]
        self.compiled = functions.CompiledFunction(_loaded(export, folder), function, export.workspace_bytes)

    def __call__(self, tolerance=1e-8, max_iterations=500, **given):
        inputs = [
            np.broadcast_to(np.ravel(given[name], "F"), self._function.nnz_in(k)).astype(float)
            if name in given
            else None
            for k, name in enumerate(self._function.name_in())
        ]
        status, outputs = self.compiled(inputs, library.Settings(tolerance, max_iterations))
        named = dict(zip(self._function.name_out(), outputs, strict=True))
        return named | {"status": status, "iterations": self.compiled.iterations}


def exported_controller(controller, folder, state=None, **parameters):
    blueprint = controller._blueprint()
    export = controllers.prepare_export(blueprint, "controller", state, parameters)
    return CompiledController(_loaded(export, folder), "controller", blueprint, export.workspace_bytes)


def external(folder, name):
    with strict_flags():
        library.compile_library(folder / f"{name}.c", folder / f"{name}.so")
    return ca.external(name, str(folder / f"{name}.so"))


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_program(folder, *sources, flags=()):
    """Builds a program from these, and returns what it prints."""
    run(*library.find_compiler(), *STRICT, *flags, "-I", folder, *sources, "-o", folder / "program.exe", "-lm")
    return run(folder / "program.exe")


def numbers_in(text):
    return [float(each) for each in re.findall(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?", text)]
