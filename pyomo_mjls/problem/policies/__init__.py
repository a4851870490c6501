"""What a policy knows and how it purifies outputs, whatever its gains are.

A policy is affine in the *purified outputs*: the measurements, less what the controller's own copy
of the plant predicts (`model_copy`). `errors` has their dynamics. `information` says what the
controller is told of the modes, `computable` which purified outputs it can then compute in time,
and `gains` how its gains are stored.
"""
