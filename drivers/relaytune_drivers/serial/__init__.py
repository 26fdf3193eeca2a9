"""Rigs with a protocol of text lines, on pyserial."""
