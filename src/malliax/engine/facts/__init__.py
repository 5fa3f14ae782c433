"""What the methods assume of a model, and whether it holds: above all, that nothing jumps."""
