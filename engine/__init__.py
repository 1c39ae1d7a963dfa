"""Private. The arithmetic: no files, sockets, clock or event loop."""
