"""The stored form of a simulation, and the file in which `simulate` keeps it."""
