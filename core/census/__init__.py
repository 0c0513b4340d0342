"""Learning from histories that stay where they lie: sites answer questions, and the leader asks."""
