"""What is found once, when a shield is built: whether the copy is exact, and which tails to use."""
