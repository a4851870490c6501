"""The plant under a policy, as linear maps along each edge of the scenario tree."""
