"""From the events topic to packed batches: reading, decoding and batching."""
