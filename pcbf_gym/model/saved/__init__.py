"""Plants as JSON files, which hold numbers and names but no code."""
