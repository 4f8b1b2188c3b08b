"""`Study`, the driver for a model that runs elsewhere."""
