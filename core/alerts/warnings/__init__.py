"""Finding the fields that make a score look better than it is."""
