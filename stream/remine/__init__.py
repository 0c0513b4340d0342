"""Remines: when they are due, the process in which they run, and publishing their rules."""
