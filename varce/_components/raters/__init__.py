"""Rater agreement: the six intraclass correlations."""
