"""Rules once they exist: conditions, rule arrays, firing, estimates, recounts and text."""
