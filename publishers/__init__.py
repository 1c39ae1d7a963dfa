"""Private. The way out: MQTT, files, HTTP and metrics."""
