"""From an `Identification` to a `Validation`. Read `checks.py` first: it decides every refusal."""
