"""Vendors' downloads, recognised by their content and added to a workspace's tables."""

from tickdex.feeds.importers.contents import Choices
from tickdex.feeds.importers.importer import Imported, import_files

__all__ = ["Choices", "Imported", "import_files"]
