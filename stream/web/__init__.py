"""The HTTP view: the rules page and its API."""
