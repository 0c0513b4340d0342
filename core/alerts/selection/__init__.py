"""Choosing a target's alert rules by how they do on entities that they did not learn from."""
