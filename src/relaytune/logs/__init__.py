"""Reads a logged test, from the saved file to a trace."""
