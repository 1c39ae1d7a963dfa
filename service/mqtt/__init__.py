"""Connections to the MQTT broker, and the embedded broker."""
