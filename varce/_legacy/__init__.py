"""All that reads what earlier releases stored. Today's formats import none of it."""
