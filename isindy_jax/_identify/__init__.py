"""The entry points that find a model, a file each."""
