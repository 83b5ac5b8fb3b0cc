"""The most memory that this process has held."""

import sys

from casppd.problem.layout import MEBIBYTE


def peak_mib() -> float:
    """NaN on Windows, which has no `resource`."""
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / MEBIBYTE
