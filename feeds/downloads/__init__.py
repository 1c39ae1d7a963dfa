"""The `[[downloads]]` of tickdex.toml, and the HTTP client that gets their files."""
