"""Forward models: from a model to data."""
