"""`sobol_indices`: it makes the runs itself, and tells the analysis what design they have."""
