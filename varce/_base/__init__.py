"""What every job needs, and that knows nothing of variances."""
