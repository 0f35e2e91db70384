"""The speed and memory benchmark behind `pcbf-gym bench`. Nothing here is public."""
