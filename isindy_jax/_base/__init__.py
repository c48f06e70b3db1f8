"""What every layer shares: status codes and floating-point precision."""
