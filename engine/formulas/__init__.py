"""The index formulas, each in a file or folder of its own, behind the interface in `base`."""
