"""A tail for a vehicle that errors push sideways, which it can undo only while it moves."""
