"""The ``meas-anacal`` command."""
