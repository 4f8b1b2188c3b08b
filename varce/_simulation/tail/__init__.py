"""`simulate_tail`: its design, its rounds, and the law that their sums give."""
