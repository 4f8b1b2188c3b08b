"""`sensitivity`: Sobol' indices from one table of runs."""

from varce._legacy.modules import public_name as __getattr__
