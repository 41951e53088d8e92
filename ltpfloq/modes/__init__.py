"""Floquet modes: finding them, checking them, ranking them."""
