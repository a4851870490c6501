"""One small matrix inequality for each node: for delays, uncertain chains and endless horizons."""
