"""The fixed feedback and observer around which a policy is designed.

`baseline` has the public class. `design` computes its gains, by the recursions of `riccati` or the
searches of `regulators`, and `runnable` drops the gains that would need a mode before the
controller sees it.
"""
