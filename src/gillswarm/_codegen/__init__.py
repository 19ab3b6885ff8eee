"""From a model to the source and tables of its kernel."""
