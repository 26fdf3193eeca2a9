"""The identification stage: from a trace to a model and its uncertainty. It does no I/O."""
