"""The functions that a CasADi function calls."""

import casadi as ca

MAPS = ("Map", "ThreadMap", "OmpMap")


def called_functions(function: ca.Function) -> list[ca.Function]:
    """All that it calls, at any depth. CasADi 3.7's own search does not look into a map."""
    found = {hash(callee): callee for callee in function.find_functions()}
    maps = [part for part in (function, *found.values()) if part.class_name() in MAPS]
    for each in maps:
        mapped = each.info()["f"]
        if hash(mapped) not in found:
            found |= {hash(part): part for part in parts_of(mapped)}
    return list(found.values())


def parts_of(function: ca.Function) -> list[ca.Function]:
    """The function itself and all that it calls."""
    return [function, *called_functions(function)]
