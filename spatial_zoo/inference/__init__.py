"""The engines: exact draws, NUTS and maximum likelihood."""
