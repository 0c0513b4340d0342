"""A history's chance of a failure and its time left, from what the alert rules read."""
