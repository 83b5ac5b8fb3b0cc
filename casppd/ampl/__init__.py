"""AMPL's protocol: reading a .nl file, after D. M. Gay's "Writing .nl Files", solving it, and writing the .sol file."""
