"""Vendors' downloads, recognised by their content and added to a workspace's tables."""

from tickdex.feeds.vendors.downloads import Choices
from tickdex.feeds.vendors.importer import Imported, import_files

__all__ = ["Choices", "Imported", "import_files"]
