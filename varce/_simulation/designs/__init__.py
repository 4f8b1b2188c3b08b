"""The designs that draw scenarios plainly, and differ only in their inner sizes."""
