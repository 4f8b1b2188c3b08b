"""Plans rounds, cuts them into blocks, runs those, and keeps the running estimate."""
