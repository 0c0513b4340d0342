"""From mined rules to alerts: the alert set, the lifecycle and the backtest."""
