"""Histories that do not fit in memory: pieces on disk, which are read one at a time."""
