"""Galerkin projection on one spatial basis, which grows by the residuals of what is wanted."""
