"""A workspace on disk: its paths, lock and settings, and reading, watching and checking its files."""
