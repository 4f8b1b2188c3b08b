"""What guided stages share: a sample to learn from, a surrogate, and the candidate scenarios."""
