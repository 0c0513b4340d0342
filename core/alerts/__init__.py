"""From mined rules to alerts: the alert set, the lifecycle of its alerts, and their scores."""
