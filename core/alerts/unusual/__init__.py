"""Rules for what is unusual, which are learned from healthy running alone."""
