"""The experiments, as generators of decisions. They do no I/O and read no clock."""
