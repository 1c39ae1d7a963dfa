"""A real-time index calculation engine."""
