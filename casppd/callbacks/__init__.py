"""Problems that are given as Python functions: those of cyipopt and of SciPy."""
