"""Every plot. Frames come in, and pyplot is imported only when something is drawn."""
