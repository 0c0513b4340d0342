"""From raw files, a table or a topic to the settings that an expert would choose."""
