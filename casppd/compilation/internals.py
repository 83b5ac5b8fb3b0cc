"""Every name of Numba that we use and that `numba.extending` does not offer. pyproject.toml bounds its version.

Of their members we rely on these: the two contexts of `cpu_target`; of the target context, `refresh`, `codegen`,
`cast`, the makers of values and types, and `call_conv`; the `fndesc.mangled_name` of a compiled function; a library's
`add_ir_module`, `add_linking_library` and `get_llvm_str`; and the `Flags` that build.py sets. Of llvmlite we use only
`llvmlite.ir` and `llvmlite.binding`, which are public.
"""

from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.imputils import RefType, fix_returning_optional, iternext_impl
from numba.core.registry import cpu_target
from numba.core.target_extension import target_override
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

__all__ = [
    "AbstractTemplate", "AttributeTemplate", "Flags", "JITCodeLibrary", "RefType", "cgutils", "compile_extra",
    "cpu_target", "fix_returning_optional", "infer_global", "iternext_impl", "target_override",
]  # fmt: skip
