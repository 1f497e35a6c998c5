"""What to fit: data, transforms and regularizers, and the objective that they make."""
