"""What a team decides about its alerts, and which rules are in force as a result."""
