"""`Estimate` and `Estimates`, with their cautions, reports and pictures."""
