"""Machine code for the step, through LLVM: no C compiler is needed."""
