"""Private. The wiring: clock, bus, run loop, closing job, broker and command line."""
