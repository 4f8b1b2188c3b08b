"""All that serves what earlier releases stored. Its readers load only when they are needed."""
