"""Compiling a module's kernels: Numba writes them for LLVM, each gets a thin entry point, and LLVM optimises all."""

from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir

from casppd.compilation.bridge import INT, LONG, OBJECT, POINTER_BYTES, VOID, Bridge
from casppd.compilation.calls import body_symbol, call_kernel, called, signature_of
from casppd.compilation.declarations import Kernel
from casppd.compilation.internals import Flags, JITCodeLibrary, cgutils, compile_extra, cpu_target, target_override
from casppd.compilation.symbols import is_provided

NUMBER_READERS = ("PyFloat_AsDouble", "PyLong_AsLongLong", "PyObject_IsTrue")


class _Collector(JITCodeLibrary):
    """Takes Numba's output before Numba would optimise it and make machine code."""

    def __init__(self) -> None:
        super().__init__(cpu_target.target_context.codegen(), "casppd")
        self.modules: list[ir.Module] = []
        self.helpers: dict[Any, None] = {}  # the libraries of Numba's own functions, such as max

    def add_ir_module(self, module: ir.Module) -> None:
        self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        self.helpers[library] = None


def _write_body(kernel: Kernel, collector: _Collector) -> Any:
    flags, signature = Flags(), signature_of(kernel)
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.nrt, flags.forceinline = "numpy", False, not kernel.is_for_python
    contexts = cpu_target.typing_context, cpu_target.target_context
    with target_override("cpu"):
        written = compile_extra(
            *contexts, kernel.function, signature.args, signature.return_type, flags, {}, library=collector
        )
    body = llvm.parse_assembly(str(collector.modules.pop()))
    body.get_function(written.fndesc.mangled_name).name = body_symbol(kernel)
    return body


def _write_entry_point(kernel: Kernel, module: ir.Module) -> None:
    """A C function of Python's METH_FASTCALL kind."""
    function = ir.Function(module, ir.FunctionType(OBJECT, [OBJECT, OBJECT, LONG]), kernel.symbol)
    (_, given, count), builder = function.args, ir.IRBuilder(function.append_basic_block())
    bridge, signature = Bridge(cpu_target.target_context, builder), signature_of(kernel)

    def fail_if(condition: Any) -> None:
        with builder.if_then(condition, likely=False):
            with builder.if_then(cgutils.is_null(builder, bridge.call("PyErr_Occurred", OBJECT))):
                bridge.call("PyErr_BadArgument", INT)
            builder.ret(OBJECT(None))

    fail_if(builder.icmp_signed("!=", count, LONG(len(signature.args))))
    arguments = [bridge.unbox(bridge.read(given, POINTER_BYTES * k), kind) for k, kind in enumerate(signature.args)]
    state = bridge.call("PyEval_SaveThread", OBJECT) if kernel.releases_gil else None
    status, result = call_kernel(kernel, bridge.context, builder, arguments)
    if state is not None:
        bridge.call("PyEval_RestoreThread", VOID, state)
    fail_if(status.is_error)
    builder.ret(bridge.box(result, signature.return_type))


def write_module(kernels: list[Kernel]) -> Any:
    """For LLVM, and needing only Python, the C library and other kernels."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    collector, entry_points, exported = _Collector(), ir.Module(), set()
    called.clear()
    bodies = {kernel: _write_body(kernel, collector) for kernel in kernels}
    while copied := [each for each in called if not each.is_for_python and each not in bodies]:
        bodies |= {each: _write_body(each, collector) for each in copied}
    for kernel in kernels:
        _write_entry_point(kernel, entry_points)
        exported |= {kernel.symbol, body_symbol(kernel)}
    entry_points.triple, entry_points.data_layout = bodies[kernels[0]].triple, bodies[kernels[0]].data_layout
    whole = llvm.parse_assembly(str(entry_points))
    for part in [*bodies.values(), *(llvm.parse_assembly(each.get_llvm_str()) for each in collector.helpers)]:
        for function in part.functions:
            if not function.is_declaration and not function.name.startswith("casppd."):
                function.linkage = "weak_odr"  # two helpers may both contain a third
        whole.link_in(part)
    for each in (*whole.functions, *whole.global_variables):
        if not each.is_declaration and each.name not in exported and not each.name.startswith("llvm."):
            each.linkage = "internal"
        if each.name in NUMBER_READERS:
            each.add_function_attribute("willreturn")  # or LLVM would keep a call whose result is not used
    return whole


def object_code(whole: Any, machine: Any) -> bytes:
    """It uses up the module."""
    whole.triple, whole.data_layout = machine.triple, str(machine.target_data)
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_interleaving = False  # most inner loops are too short to gain
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(whole, passes)
    needed = [each.name for each in (*whole.functions, *whole.global_variables) if each.is_declaration]
    if foreign := [name for name in needed if not name.startswith("llvm.") and not is_provided(name, machine.triple)]:
        raise RuntimeError(f"the kernels need {foreign}, which symbols.py does not provide")
    return bytes(machine.emit_object(whole))
