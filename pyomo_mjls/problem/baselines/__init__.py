"""The fixed feedback and observer around which a policy is designed.

`baseline` is the public class. `design` computes its gains, by the recursions of `riccati` or the
searches of `regulators`, and `runnable` drops those that need modes which are not seen in time.
"""
