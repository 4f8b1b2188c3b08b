"""The designs that draw scenarios plainly, and differ only in their inner sizes."""

from varce._legacy.modules import public_name

__getattr__ = public_name  # Old pickles name this as a module.
