"""The client process of a run: it asks the person, fits the data, and keeps the run's folder."""
