"""The release, for the package and for what it writes."""

VERSION = "0.4.0"
