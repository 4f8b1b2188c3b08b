"""From what users pass to arrays that the core can read."""
