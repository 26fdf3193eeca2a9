"""Plants that are written from their physics, with none of the parts of the fitted models."""
