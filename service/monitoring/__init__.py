"""Alerts, and the health report behind the metrics and the operations view."""
