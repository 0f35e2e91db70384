"""The second back end: a record's routines as C99, with each operation as the machine code has it."""
