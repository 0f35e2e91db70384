"""A private copy of an environment, and how the state gets into it."""
