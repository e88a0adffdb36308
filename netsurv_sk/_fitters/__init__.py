"""The faces that lifelines and scikit-learn see: options in, a method built, frames out."""
