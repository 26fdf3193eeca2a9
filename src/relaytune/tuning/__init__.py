"""From a valid model and a specification to a `Design`. It does no I/O.

The package is not called `design`, because that is the name of a public function.
"""
