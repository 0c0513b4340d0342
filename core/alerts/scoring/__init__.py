"""Scoring an alert set, in a backtest or in the service, beside its baselines."""
