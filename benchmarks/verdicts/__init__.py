"""Are the verdicts right? Seeded problems in awkward dress, against every mode path written out.

`cases`, `regions`, `loops`, `program` and `oracle` state and solve a problem in plain, well-scaled
numbers, and import nothing from the package. `disguises` and `models` state it as a user might,
and `trials` judges the answer.
"""
