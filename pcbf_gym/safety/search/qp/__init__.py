"""Dense quadratic programmes: one problem class, and the two solvers behind it."""
