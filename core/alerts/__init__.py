"""From mined rules to alerts: choosing the alert set, the lifecycle, and scoring a backtest."""
