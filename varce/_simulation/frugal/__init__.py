"""The design that couples pairs of scenarios, and spends its draws where they count."""
