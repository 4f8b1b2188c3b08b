"""`Study`, the driver for a model that runs elsewhere."""

from varce._legacy.modules import public_name as __getattr__
