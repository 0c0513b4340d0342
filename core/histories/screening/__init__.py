"""What a plant's record means: which readings are valid, and which histories count."""
