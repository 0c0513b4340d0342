"""Apart from the store, so that checking the settings need not load it."""

MAX_SHARDS = 1024
