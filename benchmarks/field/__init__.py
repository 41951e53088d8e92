"""Problems as engineers meet them, each timed against the script that an expert would write.

The builders (`structures`, `circuits`, `flows`), the scripts and the truth use only SciPy.
"""
