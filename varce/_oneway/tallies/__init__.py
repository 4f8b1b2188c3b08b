"""From grouped values to a tally, which is all that the estimators need of them."""
