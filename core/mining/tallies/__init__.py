"""Mines for a target from counts that add up over pieces, and that last from remine to remine."""
