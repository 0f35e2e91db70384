"""The paper's own tools, which take whole problems and cover every variant of the method."""
