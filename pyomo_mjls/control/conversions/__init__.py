"""Other forms of a controller: plain output feedback, and state-space models."""
