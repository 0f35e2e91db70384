"""CasADi symbols that behave like NumPy's numbers and arrays, for tracing."""
