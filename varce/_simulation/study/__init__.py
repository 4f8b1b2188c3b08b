"""`Study`, the driver for a model that runs elsewhere."""

from varce._legacy.modules import public_name

__getattr__ = public_name  # Old pickles name this as a module.
