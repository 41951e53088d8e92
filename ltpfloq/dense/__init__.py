"""Small periodic systems, held densely on one rank: their modes, responses and Gramians."""
