"""The demos: a real service, fed and read as a user's own programs would."""
