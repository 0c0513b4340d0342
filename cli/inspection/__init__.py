"""`qarma inspect`: from raw files or a topic to the settings that an expert would choose."""
