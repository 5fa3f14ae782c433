"""Which methods are valid for a model, and if not, why."""
