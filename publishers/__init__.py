"""Private. Outputs: the level cache, MQTT, snapshot and CSV files, metrics and the dashboard's files."""
