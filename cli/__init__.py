"""The `qarma` command and its file readers. Private."""
