"""Finding a std::vector in one of CasADi's C++ objects, whose layout is its own affair."""

import ctypes
import mmap
import os
import struct

_POINTERS = struct.Struct("PPP")  # to its first entry, beyond its last, and beyond its capacity
_WORD_BYTES = struct.calcsize("P")


def peek(address: int, size: int) -> bytes:
    """Under 4 kB, or nothing if they are not this process's. The system copies them, which cannot crash."""
    reading, writing = os.pipe()
    try:
        return os.read(reading, os.write(writing, (ctypes.c_char * size).from_address(address)))
    except OSError:
        return b""
    finally:
        os.close(reading)
        os.close(writing)


def vector_offset(address: int, words: int, size: int, start: bytes) -> int | None:
    """Among so many words of the object at this address, of the vector of `size` bytes that starts with these."""
    content = peek(address, words * _WORD_BYTES) or peek(address, -address % mmap.PAGESIZE or 1)
    for offset in range(0, len(content) - _POINTERS.size + 1, _WORD_BYTES):
        first, end, capacity = _POINTERS.unpack_from(content, offset)
        if end - first == size and capacity >= end and peek(first, len(start)) == start:
            return offset
    return None
