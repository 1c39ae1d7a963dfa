"""The shipped rulebooks and deployment files."""
