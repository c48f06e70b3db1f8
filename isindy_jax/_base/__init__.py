"""What every layer shares: status codes, precision, compilation, files and text."""
