import os

import pytest

# Kernels then refuse arguments of the wrong type, which they otherwise take on trust.
os.environ["CASPPD_CHECK_TYPES"] = "1"
os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    """In pyproject.toml this filter would import casppd before the variables above are set."""
    config.addinivalue_line("filterwarnings", "error::casppd.derivatives.choice.PatternWarning")
    config.addinivalue_line("filterwarnings", "error::casppd.compilation.kernels.SlowKernelsWarning")


def pytest_runtest_setup(item):
    if os.environ.get("CASPPD_KERNELS") == "python" and item.get_closest_marker("machine_code"):
        pytest.skip("needs machine code")
