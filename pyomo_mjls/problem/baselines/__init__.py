"""The fixed feedback and observer around which a policy is designed."""
