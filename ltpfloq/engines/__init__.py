"""The seam between the algorithms and the linear algebra, and its two sides."""
