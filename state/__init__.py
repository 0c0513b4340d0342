"""The RocksDB store of histories, bitmaps and alert state. Private."""
