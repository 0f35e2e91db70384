"""What lies behind `keep_out`: the geometry of its shapes, and what is done with its calls in a plant."""
