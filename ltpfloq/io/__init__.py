"""Files in and out: systems, input signals, tables and pictures of modes."""
