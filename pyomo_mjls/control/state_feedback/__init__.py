"""A state feedback in numbers: its law, its exact moments, and the controller that users hold."""
