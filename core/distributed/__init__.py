"""Learning from histories that stay where they lie: the leader asks, and partitions answer."""
