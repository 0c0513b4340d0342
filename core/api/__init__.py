"""What Python users call. `qarma.core` exports it; nothing else belongs here."""
