"""The path of a close: each index's state, the closing job, restatement and the end-of-day files."""
