"""The jump linear quadratic regulator, for ever or with gains that several modes share."""
