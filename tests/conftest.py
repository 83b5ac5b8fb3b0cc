import os

# Kernels then refuse arguments of the wrong type, which they otherwise take on trust.
os.environ["CASPPD_CHECK_TYPES"] = "1"
os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    """In pyproject.toml this filter would import casppd before the variables above are set."""
    config.addinivalue_line("filterwarnings", "error::casppd.derivatives.choice.PatternWarning")
