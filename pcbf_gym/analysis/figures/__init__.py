"""Everything here imports matplotlib, which the rest of the analysis does without."""
