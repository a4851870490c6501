"""Turning what users hold (lists, pandas, Pyomo components) into checked arrays.

`entries` reads the values out of any container, `labels` puts labelled data in the model's order,
`dates` says which labels are times, and `arrays` checks shapes and definiteness. `schedules` and
`broadcasting` repeat a value over times and modes, and `limits` caps the counts. Throughout, the
argument ``name`` is what messages call the user's value.
"""
