"""One file a solver. Each takes the same problem and hands its plans to the same certificate."""
