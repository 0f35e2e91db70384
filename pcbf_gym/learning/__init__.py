"""Models from recorded steps: regression, error bounds, coverage and diagnosis."""
