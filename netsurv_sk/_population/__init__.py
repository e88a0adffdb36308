"""The general population's mortality, and patients' places in it, as plain arrays."""
