"""Daily downloads: what is due, getting and importing it, and what became of it."""
