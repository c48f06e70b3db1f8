"""What every layer shares: status codes, arguments, arrays, files and terminals."""
