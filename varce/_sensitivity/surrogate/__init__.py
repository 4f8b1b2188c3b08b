"""A sparse expansion of the output in independent inputs, and the indices that it gives."""
