"""The service: intake, the shard agent, remines and the HTTP view. Private."""
