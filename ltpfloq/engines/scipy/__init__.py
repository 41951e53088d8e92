"""The serial engine, on SuperLU and ARPACK."""
