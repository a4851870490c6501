"""What a policy knows and how it purifies outputs, whatever its gains are."""
