"""Calls the user's model, copies what passes to and from it, and checks its draws."""
