"""The kernels as they would be emitted for other platforms."""

import struct

import llvmlite.binding as llvm
import pytest
from helpers import run_python

from casppd.compilation import linker
from casppd.compilation.symbols import is_provided

TARGETS = {
    "x86_64-pc-windows-msvc-elf": "x86-64",  # llvmlite asks for ELF there
    "arm64-apple-darwin": "apple-m1",
    "aarch64-unknown-linux-gnu": "generic",
}
WRITE = """
import pathlib, sys
import casppd.doctor.checks
from casppd.compilation import build, kernels
for module, declared in kernels.waiting.items():
    pathlib.Path(sys.argv[1], module).write_bytes(build.write_module(declared).as_bitcode())
"""


def text_at(code, start):
    return code[start : code.index(0, start)].decode()


def undefined_in_elf(code):
    (table,), (count,) = struct.unpack_from("<Q", code, 0x28), struct.unpack_from("<H", code, 0x3C)
    sections = [struct.unpack_from("<4xI16xQQI", code, table + 64 * k) for k in range(count)]
    ((_, first, size, names),) = [each for each in sections if each[0] == 2]
    symbols = struct.iter_unpack("<I2xH16x", code[first : first + size])
    return {text_at(code, sections[names][1] + name) for name, section in symbols if name and not section}


def undefined_in_mach_o(code):
    at = 32
    while (command := struct.unpack_from("<6I", code, at))[0] != 2:
        at += command[1]
    _, _, first, count, names, _ = command
    symbols = struct.iter_unpack("<IB11x", code[first : first + 16 * count])
    return {text_at(code, names + name).removeprefix("_") for name, kind in symbols if not kind & 0x0E}


@pytest.fixture(scope="module")
def modules(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modules")
    run_python("-c", WRITE, folder)
    return [path.read_bytes() for path in folder.iterdir()]


@pytest.mark.integration
@pytest.mark.parametrize("triple", TARGETS)
def test_every_external_symbol_is_provided(modules, triple):
    from casppd.compilation import build

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine, undefined = linker.machine_for(triple, TARGETS[triple], ""), undefined_in_elf
    undefined = undefined_in_mach_o if "apple" in triple else undefined
    needed = set().union(*(undefined(build.object_code(llvm.parse_bitcode(each), machine)) for each in modules))
    assert {"exp", "PyFloat_AsDouble"} <= needed
    assert [name for name in needed if not is_provided(name, triple)] == []
