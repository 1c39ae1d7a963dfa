"""Private. The record of closes and the tick journal."""
