"""Reads files of events, as people really have them, into tables."""
