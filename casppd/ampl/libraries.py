"""Libraries of imported functions, loaded by the protocol of the AMPL Solver Library's funcadd.h."""

import ctypes
import functools
import os
import shlex
import sys
import threading
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_double, c_int, c_long, c_size_t, c_ulong, c_void_p
from typing import Any, NamedTuple

ASL_DATE = 20160307  # which tells a library what `Exports` holds
RANDOM_SEED = 1


class Arglist(ctypes.Structure):
    """One call: n arguments, of which nr are the numbers `ra`, and the others the strings `sa`."""

    _fields_ = [
        ("n", c_int), ("nr", c_int), ("at", POINTER(c_int)), ("ra", c_void_p), ("sa", POINTER(c_char_p)),
        ("derivs", c_void_p), ("hes", c_void_p), ("dig", c_char_p), ("funcinfo", c_void_p), ("AE", c_void_p),
        ("f", c_void_p), ("tva", c_void_p), ("Errmsg", c_char_p), ("TMI", c_void_p), ("Private", c_void_p),
        ("nin", c_int), ("nout", c_int), ("nsin", c_int), ("nsout", c_int),
    ]  # fmt: skip


# What the solver offers a library, in order. Those that begin with a small letter are the C library's.
_EXPORTED = """fprintf printf sprintf vfprintf vsprintf strtod Crypto Asl AtExit AtReset Tempmem AddTableHandler Private
Qsortv StdIn StdOut clearerr fclose fdopen feof ferror fflush fgetc fgets fileno fopen fputc fputs fread freopen fscanf
fseek ftell fwrite pclose perror popen puts rewind scanf setbuf setvbuf sscanf tempnam tmpfile tmpnam ungetc AuxInfo
getenv Breakfunc Breakarg snprintf vsnprintf Addrand Addrandinit"""


class Exports(ctypes.Structure):
    _fields_ = [
        ("StdErr", c_void_p),
        ("Addfunc", c_void_p),
        ("ASLdate", c_long),
        *((name, c_void_p) for name in _EXPORTED.split()),
    ]


class Registered(NamedTuple):
    """A function, as its library has announced it."""

    code: Any
    kind: int
    arguments: int  # exactly so many, or if it is negative at least -(arguments + 1)
    info: int | None
    library: "Library"


_Function = CFUNCTYPE(c_double, POINTER(Arglist))


@functools.cache
def _c_library_exports() -> dict[str, Any]:
    library = ctypes.CDLL("msvcrt" if sys.platform == "win32" else None)

    def function(name: str) -> Any:
        return getattr(library, name, None) or getattr(library, f"_{name}", None)

    found: Any = {name: ctypes.cast(function(name), c_void_p).value for name in _EXPORTED.split() if name.islower()}
    open_stream = CFUNCTYPE(c_void_p, c_int, c_char_p)(found["fdopen"])
    set_buffer = CFUNCTYPE(None, c_void_p, c_void_p)(found["setbuf"])
    for descriptor, (name, mode) in enumerate((("StdIn", b"r"), ("StdOut", b"w"), ("StdErr", b"w"))):
        found[name] = open_stream(descriptor, mode)
        if found[name]:
            set_buffer(found[name], None)
    return found


class Library:
    """It stays loaded, as its functions may keep state. For the same reason one thread at a time may call them."""

    def __init__(self, path: str) -> None:
        self._code = ctypes.CDLL(path)
        register = getattr(self._code, "funcadd_ASL", None) or getattr(self._code, "funcadd", None)
        if register is None:
            raise OSError("it has no funcadd_ASL")
        self.functions: dict[str, Registered] = {}
        self.lock = threading.Lock()
        self.scratch: list[Any] = []  # what a function has asked for, until its call has ended
        ignore = CFUNCTYPE(None)(lambda: None)
        self._callbacks = {
            "Addfunc": CFUNCTYPE(None, c_char_p, c_void_p, c_int, c_int, c_void_p, c_void_p)(self._add),
            "Tempmem": CFUNCTYPE(c_void_p, c_void_p, c_size_t)(self._allocate),
            "Addrandinit": CFUNCTYPE(None, c_void_p, CFUNCTYPE(None, c_void_p, c_ulong), c_void_p)(self._seed),
            **dict.fromkeys(("AtExit", "AtReset", "AddTableHandler", "Addrand"), ignore),
        }
        addresses = {name: ctypes.cast(callback, c_void_p) for name, callback in self._callbacks.items()}
        self.exports = Exports(ASLdate=ASL_DATE, **addresses, **_c_library_exports())
        register(ctypes.byref(self.exports))
        self._lasting, self.scratch = self.scratch, []

    def _add(self, name: bytes, address: int, kind: int, arguments: int, info: int | None, _: int) -> None:
        function = Registered(_Function(address), kind, arguments, info, self)
        self.functions.setdefault(name.decode(errors="replace"), function)

    def _allocate(self, _: int, size: int) -> int:
        self.scratch.append((c_double * (size // ctypes.sizeof(c_double) + 1))())
        return ctypes.addressof(self.scratch[-1])

    def _seed(self, _: int, set_seed: Any, state: int) -> None:
        set_seed(state, RANDOM_SEED)


load_library = functools.cache(Library)


def library_paths(variable: str) -> list[str]:
    """AMPLFUNC has a path on each line, or several with blanks between them. None is searched for."""
    paths = []
    for line in filter(None, map(str.strip, variable.splitlines())):
        try:
            words = [word.strip("\"'") for word in shlex.split(line, posix=False)]
        except ValueError:
            words = []
        is_several = not os.path.exists(line) and any(map(os.path.exists, words))
        paths += words if is_several else [line]
    return [os.path.abspath(path) for path in paths]
