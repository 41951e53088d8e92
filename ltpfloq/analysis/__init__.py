"""What a system does: frequency responses, simulation and norms."""
