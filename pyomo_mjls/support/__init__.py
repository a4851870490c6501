"""What every layer may use: linear algebra, tables and safe writing of files."""
