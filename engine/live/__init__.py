"""Levels within the day: the state that ticks move, and the compiled loops over it."""
