"""The public estimators, which turn a user's options into a method, and its curve into frames."""
