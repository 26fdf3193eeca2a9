"""What routine records say of each loop: arrays in, evidence and a verdict out."""
