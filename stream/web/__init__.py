"""The page and the HTTP API, and the HTML helpers that the backtest report shares."""
