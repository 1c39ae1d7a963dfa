"""Private. Small helpers for files, tasks and MQTT that several parts need. They know nothing of indices."""
