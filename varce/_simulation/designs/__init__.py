"""The designs that draw scenarios plainly, and differ only in their inner sizes."""

from varce._legacy.modules import public_name as __getattr__
