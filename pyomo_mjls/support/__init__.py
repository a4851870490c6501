"""What every layer may use: linear algebra, tolerances, tables, warnings and safe changes."""
