"""Several variance components: `fit_nested`, and `variability_chart` for a look at the data."""
