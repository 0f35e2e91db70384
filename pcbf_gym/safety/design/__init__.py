"""What is chosen once for a filter: scaling, operating point, horizon, feedback and terminal condition."""
