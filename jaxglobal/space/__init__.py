"""The user's variables, to and from the unit cube."""
