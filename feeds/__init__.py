"""Private. The way in: rulebook files, tables and tick sources."""
