"""From methods in a small part of Python, by way of a typed tree, to LLVM."""
