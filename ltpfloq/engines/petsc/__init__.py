"""The distributed engine, on PETSc and SLEPc."""
