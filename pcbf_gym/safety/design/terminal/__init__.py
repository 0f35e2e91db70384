"""Terminal sets: building them, and checking the user's own."""
