"""The price ladder, the sequence rules and the sync state machine. No I/O."""
