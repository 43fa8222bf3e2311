"""Markets, instruments, events and errors. No I/O."""
