"""Assesses loops from routine data: arrays in, measures and a verdict out."""
