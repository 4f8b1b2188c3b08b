"""`sensitivity`: Sobol' indices from one table of runs."""

from varce._legacy.modules import public_name

__getattr__ = public_name  # Old pickles name this as a module.
