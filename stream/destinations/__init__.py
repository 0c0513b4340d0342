"""Delivers alerts beyond Kafka. Each destination reads the alerts topic at its own pace."""
