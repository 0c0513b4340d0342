"""The shards that a worker holds: the Faust app and its agent, the journal, and rebuilding."""
