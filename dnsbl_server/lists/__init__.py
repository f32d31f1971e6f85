"""Compiles lists of files into packed tables, and keeps them current."""
