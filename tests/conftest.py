import os

# Kernels then refuse arguments of the wrong type, which they otherwise take on trust.
os.environ["CASPPD_CHECK_TYPES"] = "1"
os.environ["MPLBACKEND"] = "Agg"
