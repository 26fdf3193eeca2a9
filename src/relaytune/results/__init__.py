"""From a `Design` to a `Result`, and from a stored result back to a design."""
