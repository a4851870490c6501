"""What is done with whole models: verifying, diagnosing, studying and solving them again."""
