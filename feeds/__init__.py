"""Private. All input: rulebook files, tables and tick sources."""
