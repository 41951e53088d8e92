"""The methods for large systems, and the plan that chooses among them."""
