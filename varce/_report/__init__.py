"""What every result shares: its contract, cautions, intervals, tables, text and pictures."""
