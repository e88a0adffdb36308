"""Files of patients."""
