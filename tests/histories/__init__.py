"""Histories in which two features meet. None may lose work, diverge or stop sync."""
