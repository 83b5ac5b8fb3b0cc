"""The version, in a module that imports nothing, since Pyomo gives a solver two seconds to tell it."""

__version__ = "0.1.0"
# Pyomo's newer interface takes a solver for Ipopt only if this is how it answers --version.
AS_IPOPT = f"Ipopt 3.14.0 interface of casppd {__version__}"
