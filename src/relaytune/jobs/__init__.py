"""One script for each command. The terminal, the workbench and the Python API all call these."""
