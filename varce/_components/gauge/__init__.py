"""The repeatability and reproducibility of a gauge."""
